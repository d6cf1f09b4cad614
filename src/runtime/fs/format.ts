import { ClowderError } from '../../common/errors.js'

/** The version of every file's format. */
export const FORMAT_VERSION = 1

/** Four ASCII letters each, stored little-endian. */
export const enum Magic {
  Control = 0x43574c43, // CLWC
  Log = 0x4c574c43, // CLWL
  Data = 0x44574c43, // CLWD
  Doublewrite = 0x57574c43, // CLWW
  Site = 0x53574c43, // CLWS
}

export function checkVersion(file: string, version: number): void {
  if (version === FORMAT_VERSION) return
  throw new ClowderError(
    'DB_VERSION_MISMATCH',
    `${file} has format version ${version}, and this release reads version ${FORMAT_VERSION}. Use a newer clowderdb.`,
  )
}
