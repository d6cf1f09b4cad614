import { invalid, type ClowderError } from '../../common/errors.js'
import { printable, quote } from '../../common/printable.js'
import type { FileTable } from '../../regions/buffer/file-table.js'
import type {
  DatabaseOptions,
  DatabaseType,
  IndexDefinition,
  KeyEncoding,
  ValueEncoding,
} from '../../api/types/index.js'

/** What the catalog stores of a database: the options that it was created with, and its file. */
export interface Descriptor extends Omit<DatabaseOptions, 'create' | 'readOnly' | 'indexes'> {
  name: string
  fileId: number
  type: DatabaseType
  keyEncoding: KeyEncoding
  valueEncoding: ValueEncoding
  pageSize: number
  /** Of a hash database: random, so that nobody can choose keys which share a bucket. */
  hashSeed?: number
  /** Of an index, which has a file and a descriptor of its own. `of` is the id of its database's file. */
  index?: { of: number; definition: IndexDefinition }
}

export type IndexDescriptor = Descriptor & Required<Pick<Descriptor, 'index'>>

/** What an option amounts to in a database that was created without it. */
export const UNSET_OPTIONS = {
  recordNumbers: false,
  minKeysPerPage: 2,
  fillFactor: 0,
  renumber: false,
  padByte: 0x20,
  extentSize: 0,
  expiry: false,
} as const satisfies DatabaseOptions

/** The least that holds keys of 2 KiB. */
export const DEFAULT_PAGE_BYTES = 8192
export const MAX_NAME_BYTES = 255

/** The name of the database that holds the sequences. No caller can open it, since none may use an empty name. */
export const SEQUENCES = ''

/** What messages and statistics call a file's database, or an index: `database/index`. Undefined for the catalog. */
export function databaseNameOf(files: FileTable, fileId: number): string | undefined {
  const descriptor = descriptorOf(files, fileId)
  if (descriptor?.index) return `${databaseNameOf(files, descriptor.index.of) ?? ''}/${descriptor.name}`
  return descriptor?.name === SEQUENCES ? '(sequences)' : descriptor?.name
}

export function descriptorOf(files: FileTable, fileId: number): Descriptor | undefined {
  const text = files.textOf(fileId)
  return text ? (JSON.parse(text) as Descriptor) : undefined
}

/** Indexes and expiry need each record to keep one key of its own. */
export const canBeIndexed = ({ type, duplicates, renumber }: DatabaseOptions): boolean =>
  type !== 'queue' && !duplicates && !renumber

/** An entry's key holds the record's too, so it needs room even where the database's own pages are small. */
export const indexPageBytes = ({ pageSize }: Descriptor): number => Math.max(pageSize, DEFAULT_PAGE_BYTES)

export const differentIndex = (database: string, name: string, stored: IndexDefinition): ClowderError =>
  invalid(
    `${quote(database)} has an index ${quote(name)} with another definition: ${printable(JSON.stringify(stored))}. ` +
      'Use another name, or call dropIndex first.',
  )
