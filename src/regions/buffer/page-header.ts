import { crc32 } from 'node:zlib'

/** Byte offsets in every page. The access methods own the rest. */
export const enum PageField {
  /** CRC-32 of the rest of the page, seeded with the file id. Filled in on the way to the disk. */
  Checksum = 0,
  Number = 4,
  /** A double: the position of the last log record applied to the page. */
  Lsn = 8,
  Content = 16,
}

export const pageLsn = (view: DataView, page: number): number => view.getFloat64(page + PageField.Lsn, true)

export const pageChecksum = (bytes: Buffer, page: number, pageBytes: number, fileId: number): number =>
  crc32(bytes.subarray(page + PageField.Number, page + pageBytes), fileId)

export function isPageIntact(bytes: Buffer, page: number, pageBytes: number, fileId: number, number: number): boolean {
  return (
    bytes.readUInt32LE(page + PageField.Number) === number &&
    bytes.readUInt32LE(page + PageField.Checksum) === pageChecksum(bytes, page, pageBytes, fileId)
  )
}
