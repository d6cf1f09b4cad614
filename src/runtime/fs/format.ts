import { ClowderError } from '../../common/errors.js'

/** The version of every file's format, unless the next applies. */
export const FORMAT_VERSION = 1
/** The version of a control file that lists required features. Release 0.1.0, which knows none, refuses it. */
export const FORMAT_WITH_FEATURES = 2

/** Four ASCII letters each, stored little-endian. */
export const enum Magic {
  Control = 0x43574c43, // CLWC
  Log = 0x4c574c43, // CLWL
  Data = 0x44574c43, // CLWD
  Doublewrite = 0x57574c43, // CLWW
  Site = 0x53574c43, // CLWS
  Archive = 0x41574c43, // CLWA
}

export function checkVersion(file: string, version: number, newest = FORMAT_VERSION): void {
  if (version >= FORMAT_VERSION && version <= newest) return
  throw new ClowderError(
    'DB_VERSION_MISMATCH',
    `${file} has format version ${version}, and this release reads up to ${newest}. Use a newer clowderdb.`,
  )
}
