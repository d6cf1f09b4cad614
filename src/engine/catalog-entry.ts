// An entry of the catalog is a descriptor as JSON. A database's key is its name. An index's is a byte that no name
// starts with, its database's file id, and its own name.
import { Bytes } from '../common/bytes.js'
import { corrupt } from '../common/errors.js'
import { checkIndexDefinition } from '../common/options/index-definition.js'
import { checkDatabaseOptions } from '../common/options/options.js'
import { dataFileName, fileSlotOf, makeFileId, pageBytesOf } from '../regions/buffer/file-id.js'
import { DEFAULT_PAGE_BYTES, type Descriptor } from '../storage/records/descriptor.js'

export const CATALOG_FILE = makeFileId(1, 0, DEFAULT_PAGE_BYTES)

const INDEX_PREFIX = 0xff

export const textBytes = (text: string): Bytes => Bytes.from(Buffer.from(text))

/** With no name, it is the start of all that database's index keys. A change to its indexes locks that first. */
export function indexEntryKey(fileId: number, name = ''): Bytes {
  const head = Buffer.of(INDEX_PREFIX, 0, 0, 0, 0)
  head.writeUInt32BE(fileId, 1)
  return Bytes.from(Buffer.concat([head, Buffer.from(name)]))
}

export const entryKeyOf = ({ name, index }: Descriptor): Bytes =>
  index ? indexEntryKey(index.of, name) : textBytes(name)

const isFileId = (fileId: number): boolean => (fileId | 0) === fileId && fileId > 0 && fileSlotOf(fileId) > 0

export function parseEntry(value: Bytes): Descriptor {
  try {
    const descriptor = JSON.parse(value.content().toString()) as Descriptor
    const { name, fileId, hashSeed: _seed, index, ...options } = descriptor
    const { type, keyEncoding, valueEncoding, pageSize } = checkDatabaseOptions(options)
    if (index !== undefined) checkIndexDefinition(name, index.definition)
    const isFile = isFileId(fileId) && pageBytesOf(fileId) === pageSize && (!index || isFileId(index.of))
    if (typeof name === 'string' && isFile && type && keyEncoding && valueEncoding) return descriptor
  } catch {
    // Whatever is wrong with it, the way out is the same.
  }
  throw corrupt(`an entry of the catalog, in ${dataFileName(CATALOG_FILE)}, describes no database`)
}
