import { crc32 } from 'node:zlib'
import type { Directory, File } from '../../runtime/fs/directory.js'
import { checkVersion, FORMAT_VERSION, Magic } from '../../runtime/fs/format.js'
import { LogFileField, LogWord } from './log-layout.js'

/** A position has at most 51 bits, so a user's `log.20261224120000` is no log file. */
const NAME = /^log\.(0[0-9a-f]{13})$/
const MAX_OPEN_FILES = 4

export const logFileName = (firstLsn: number): string => `log.${firstLsn.toString(16).padStart(14, '0')}`

export const isLogFileName = (name: string): boolean => NAME.test(name)

export function logFileHeader(first: number): Buffer {
  const header = Buffer.alloc(LogFileField.Records)
  header.writeUInt32LE(Magic.Log, LogFileField.Magic)
  header.writeUInt32LE(FORMAT_VERSION, LogFileField.Version)
  header.writeDoubleLE(first, LogFileField.FirstLsn)
  header.writeUInt32LE(crc32(header.subarray(0, LogFileField.Checksum)), LogFileField.Checksum)
  return header
}

/** The part of the log that one file holds. */
export interface Extent {
  first: number
  end: number
}

/** Maps log positions to files, each named after the first position that it holds. Private to a thread. */
export class LogFiles {
  readonly directory: Directory
  readonly fileBytes: number
  private readonly doubles: Float64Array
  private readonly open = new Map<number, File>()
  private listed: number[] = []

  constructor(directory: Directory, fileBytes: number, doubles: Float64Array) {
    this.directory = directory
    this.fileBytes = fileBytes
    this.doubles = doubles
  }

  /** The first position of each file, in order. */
  list(): number[] {
    const names = this.directory.list().flatMap((name) => NAME.exec(name)?.[1] ?? [])
    return (this.listed = names.map((hex) => parseInt(hex, 16)).sort((a, b) => a - b))
  }

  extentOf(lsn: number): Extent {
    const base = this.doubles[LogWord.Base >> 1]
    const boundary = lsn - (lsn % this.fileBytes)
    if (lsn >= base) return { first: Math.max(base, boundary), end: boundary + this.fileBytes }
    const firsts = this.listed.length > 0 ? this.listed : this.list()
    const index = firsts.findLastIndex((first) => first <= lsn)
    return { first: firsts[index] ?? 0, end: Math.min(firsts[index + 1] ?? Infinity, base) }
  }

  /** Says where a position is, for an error message. */
  placeOf(lsn: number): string {
    const { first } = this.extentOf(lsn)
    return `${this.directory.pathOf(logFileName(first))} at byte ${LogFileField.Records + lsn - first}`
  }

  file(first: number): File {
    return this.open.get(first) ?? this.keep(first, this.directory.open(logFileName(first), false))
  }

  /** Also repairs the header of a file that exists. */
  create(first: number): File {
    const file = this.open.get(first) ?? this.keep(first, this.directory.open(logFileName(first), true))
    const header = logFileHeader(first)
    file.write(header, 0, header.length, 0)
    return file
  }

  /** A torn or damaged header is ignored, since each record has its own checksum. */
  checkHeader(first: number): void {
    const file = this.file(first)
    const header = Buffer.alloc(LogFileField.Checksum + 4)
    file.read(header, 0, header.length, 0)
    const intact = header.readUInt32LE(LogFileField.Checksum) === crc32(header.subarray(0, LogFileField.Checksum))
    if (intact) checkVersion(file.path, header.readUInt32LE(LogFileField.Version))
  }

  /** Reads across files. What a file lacks reads as zeros. */
  read(target: Uint8Array, offset: number, length: number, lsn: number): void {
    for (let done = 0; done < length;) {
      const { first, end } = this.extentOf(lsn + done)
      const part = Math.min(length - done, end - (lsn + done))
      const found = this.file(first).read(target, offset + done, part, LogFileField.Records + lsn + done - first)
      target.fill(0, offset + done + found, offset + done + part)
      done += part
    }
  }

  remove(first: number): void {
    this.open.get(first)?.close()
    this.open.delete(first)
    this.directory.remove(logFileName(first))
  }

  close(): void {
    for (const file of this.open.values()) file.close()
    this.open.clear()
    this.listed = []
  }

  private keep(first: number, file: File): File {
    if (this.open.size === MAX_OPEN_FILES) {
      const oldest = Math.min(...this.open.keys())
      this.open.get(oldest)?.close()
      this.open.delete(oldest)
    }
    this.open.set(first, file)
    return file
  }
}
