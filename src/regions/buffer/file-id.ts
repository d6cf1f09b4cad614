import { MAX_PAGE_BYTES, MIN_PAGE_BYTES } from '../../common/options/limits.js'

/**
 * A file id is a generation (16 bits), a slot in the file table (12 bits) and a size class (3 bits). A log record
 * that names a file so tells its page size too, and the id of a removed database differs from its slot's next one.
 */
export const enum FileLimit {
  Slots = 4096,
  SizeClasses = 8,
  MinPageBytes = MIN_PAGE_BYTES,
  MaxPageBytes = MAX_PAGE_BYTES,
}

const NAME = /^data\.([0-9a-f]{8})$/

export const sizeClassOf = (fileId: number): number => fileId & 7
export const pageBytesOf = (fileId: number): number => FileLimit.MinPageBytes << sizeClassOf(fileId)
export const fileSlotOf = (fileId: number): number => (fileId >> 3) & (FileLimit.Slots - 1)
export const generationOf = (fileId: number): number => fileId >> 15

/** Never 0: a generation runs from 1 to 65,535. */
export const makeFileId = (generation: number, slot: number, pageBytes: number): number =>
  (generation << 15) | (slot << 3) | Math.log2(pageBytes / FileLimit.MinPageBytes)

export const dataFileName = (fileId: number): string => `data.${fileId.toString(16).padStart(8, '0')}`

export function fileIdOfName(name: string): number | undefined {
  const hex = NAME.exec(name)?.[1]
  return hex === undefined ? undefined : parseInt(hex, 16)
}
