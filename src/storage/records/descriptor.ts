import type { FileTable } from '../../regions/buffer/file-table.js'
import type { DatabaseOptions, DatabaseType, KeyEncoding, ValueEncoding } from '../../api/types/index.js'

/** What the catalog stores of a database: the options that it was created with, and its file. */
export interface Descriptor extends Omit<DatabaseOptions, 'create' | 'readOnly'> {
  name: string
  fileId: number
  type: DatabaseType
  keyEncoding: KeyEncoding
  valueEncoding: ValueEncoding
  pageSize: number
  /** Of a hash database: random, so that nobody can choose keys which share a bucket. */
  hashSeed?: number
}

/** What an option amounts to in a database that was created without it. */
export const UNSET_OPTIONS = {
  recordNumbers: false,
  minKeysPerPage: 2,
  fillFactor: 0,
  renumber: false,
  padByte: 0x20,
  extentSize: 0,
} as const satisfies DatabaseOptions

/** The least that holds keys of 2 KiB. */
export const DEFAULT_PAGE_BYTES = 8192
export const MAX_NAME_BYTES = 255

/** The name of the database that holds the sequences. No caller can open it, since none may use an empty name. */
export const SEQUENCES = ''

/** What messages and statistics call a file's database. Undefined for the catalog. */
export function databaseNameOf(files: FileTable, fileId: number): string | undefined {
  const name = descriptorOf(files, fileId)?.name
  return name === SEQUENCES ? '(sequences)' : name
}

export function descriptorOf(files: FileTable, fileId: number): Descriptor | undefined {
  const text = files.textOf(fileId)
  return text ? (JSON.parse(text) as Descriptor) : undefined
}
