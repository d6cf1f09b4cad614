// The pages that a copy writes into a site's own files, in one file. Each run of pages follows a header, little-endian:
//    0  u32  CRC-32 of the rest of the header, then of the pages
//    4  u32  the length of the pages
//    8  f64  their position in their file
//   16  f64  that file's id
import { crc32 } from 'node:zlib'
import { corrupt } from '../common/errors.js'
import { dataFileName } from '../regions/buffer/file-id.js'
import type { Directory, File } from '../runtime/fs/directory.js'

export const PATCH_FILE = 'patch'

const enum RunField {
  Checksum = 0,
  Length = 4,
  Position = 8,
  File = 16,
  Pages = 24,
}

export function encodeRun(fileId: number, position: number, pages: Buffer): Buffer {
  const run = Buffer.concat([Buffer.alloc(RunField.Pages), pages])
  run.writeUInt32LE(pages.length, RunField.Length)
  run.writeDoubleLE(position, RunField.Position)
  run.writeDoubleLE(fileId, RunField.File)
  run.writeUInt32LE(crc32(run.subarray(RunField.Length)), RunField.Checksum)
  return run
}

/** Cuts each file to the bytes that it keeps, and writes the pages into it. It may be run again after a crash. */
export function applyPatch(directory: Directory, patch: File, keptBytes: Array<[fileId: number, bytes: number]>): void {
  const changeEach = (change: (file: File, bytes: number) => void): void => {
    for (const [fileId, bytes] of keptBytes) changeFile(directory, fileId, (file) => change(file, bytes))
  }
  changeEach((file, bytes) => file.truncate(bytes))
  for (let at = 0, size = patch.size(); at < size;) {
    const run = readRun(patch, at, size)
    const pageBytes = run.length - RunField.Pages
    const position = run.readDoubleLE(RunField.Position)
    changeFile(directory, run.readDoubleLE(RunField.File), (file) =>
      file.write(run, RunField.Pages, pageBytes, position),
    )
    at += run.length
  }
  changeEach((file) => file.sync())
}

function readRun(patch: File, at: number, size: number): Buffer {
  const header = Buffer.alloc(RunField.Pages)
  patch.read(header, 0, header.length, at)
  const run = Buffer.alloc(RunField.Pages + Math.min(header.readUInt32LE(RunField.Length), size - at))
  patch.read(run, 0, run.length, at)
  if (run.readUInt32LE(RunField.Checksum) === crc32(run.subarray(RunField.Length))) return run
  throw corrupt(`${patch.path} is damaged at byte ${at}`)
}

function changeFile(directory: Directory, fileId: number, change: (file: File) => void): void {
  const file = directory.open(dataFileName(fileId), false)
  try {
    change(file)
  } finally {
    file.close()
  }
}
