// A copy is the control file, the data files as they are found, and then the log from the oldest position that this
// control file needs to where the log ends after the last page was read. Recovery makes that consistent.
// A piece is a u8 length, a file's name of that length, and the next bytes of that file.
import { codeOf, invalid } from '../base/errors.js'
import { fileIdOfName, pageBytesOf } from '../buffer/file-id.js'
import { isPageIntact } from '../buffer/page-header.js'
import { CONTROL_FILE, encodeControl, readControl } from '../engine/control-file.js'
import {
  COPY_PREFIX,
  encodeSiteFile,
  isStoreFile,
  removeFiles,
  REPLACED_PREFIX,
  SITE_FILE,
} from '../engine/site-files.js'
import type { Directory, File } from '../fs/directory.js'
import { logFileHeader, logFileName } from '../log/log-files.js'
import { LogLimit } from '../log/record-layout.js'
import { CHUNK_BYTES } from './protocol/messages.js'
import type { SiteState, Storage } from './protocol/storage.js'

/** A page that is being written reads as torn for microseconds. One that stays so is damaged, and is copied as it is. */
const REREADS = 50
const napWord = new Int32Array(new SharedArrayBuffer(4))

const piece = (name: string, bytes: Uint8Array): Buffer =>
  Buffer.concat([Buffer.of(name.length), Buffer.from(name), bytes])

/** The caller keeps checkpoints from removing anything meanwhile. Returns where the copied log ends. */
export function* readPieces(directory: Directory, log: Pick<Storage, 'logEnd' | 'read'>): Generator<Buffer, number> {
  const checkpoint = readControl(directory)!
  yield piece(CONTROL_FILE, encodeControl(checkpoint))
  for (const name of directory.list()) {
    const fileId = fileIdOfName(name)
    // A file may still be removed by the checkpoint that wrote this control file.
    const file = fileId !== undefined && directory.openIfPresent(name)
    if (!file) continue
    try {
      for (let offset = 0, size = file.size(); offset < size; offset += CHUNK_BYTES) {
        yield piece(name, readPages(file, fileId, offset))
      }
    } finally {
      file.close()
    }
  }
  const first = checkpoint.neededFrom - LogLimit.Alignment
  const name = logFileName(first)
  const end = log.logEnd()
  yield piece(name, Buffer.concat([logFileHeader(first), Buffer.alloc(LogLimit.Alignment)]))
  for (let position = checkpoint.neededFrom; position < end;) {
    const { bytes } = log.read(position, Math.min(CHUNK_BYTES, end - position))
    position += bytes.length
    yield piece(name, bytes)
  }
  return end
}

function readPages(file: File, fileId: number, offset: number): Buffer {
  const pageBytes = pageBytesOf(fileId)
  const bytes = Buffer.alloc(CHUNK_BYTES)
  const length = file.read(bytes, 0, CHUNK_BYTES, offset)
  for (let at = 0; at + pageBytes <= length; at += pageBytes) {
    const isSound = (): boolean =>
      isPageIntact(bytes, at, pageBytes, fileId, (offset + at) / pageBytes) ||
      bytes.subarray(at, at + pageBytes).every((byte) => byte === 0)
    for (let tries = 0; tries < REREADS && !isSound(); tries++) {
      Atomics.wait(napWord, 0, 0, tries / 4)
      file.read(bytes, at, pageBytes, offset + at)
    }
  }
  return bytes.subarray(0, length)
}

/** Writes the pieces of a copy into files beside the site's own. */
export class StagedCopy {
  readonly #directory: Directory
  readonly #names: string[] = []
  #file: File | undefined
  #sizeBytes = 0

  constructor(directory: Directory) {
    this.#directory = directory
    removeFiles(directory, COPY_PREFIX)
  }

  write(piece: Uint8Array): void {
    const name = Buffer.from(piece.subarray(1, 1 + piece[0])).toString('latin1')
    if (!isStoreFile(name)) throw invalid('the replication message is damaged: it names no file of an environment')
    this.#append(name, piece.subarray(1 + name.length))
  }

  /** Makes the copy durable, and returns the names of its files. */
  finish(state: SiteState, keepsOld: boolean): string[] {
    this.#append(SITE_FILE, encodeSiteFile(state))
    this.#closeFile()
    if (keepsOld) removeFiles(this.#directory, REPLACED_PREFIX)
    return this.#names
  }

  discard(): void {
    try {
      this.#file?.close()
      removeFiles(this.#directory, COPY_PREFIX)
    } catch (error) {
      // The next copy, or the next open, removes them.
      if (codeOf(error) === undefined) throw error
    }
    this.#file = undefined
  }

  #append(name: string, bytes: Uint8Array): void {
    if (name !== this.#names.at(-1)) {
      this.#closeFile()
      this.#file = this.#directory.open(COPY_PREFIX + name, true)
      this.#names.push(name)
      this.#sizeBytes = 0
    }
    this.#file!.write(bytes, 0, bytes.length, this.#sizeBytes)
    this.#sizeBytes += bytes.length
  }

  #closeFile(): void {
    this.#file?.sync()
    this.#file?.close()
    this.#file = undefined
  }
}
