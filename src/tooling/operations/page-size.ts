// Berkeley DB takes keys of any length in pages of any size. Here a key must fit a third of a page.
import { Bytes } from '../../common/bytes.js'
import { keyCodecs } from '../../common/codecs/index.js'
import { MAX_PAGE_BYTES } from '../../common/options/limits.js'
import { KeyFormat } from '../../storage/methods/key-format.js'
import { DEFAULT_PAGE_BYTES } from '../../storage/records/descriptor.js'
import { isNumbered, type Settings } from '../formats/header.js'
import { forEncoding } from './databases.js'

const encoded = new Bytes()

/** The length of a loaded key once it is encoded. It is 0 for a key that the encoding refuses, which `put` reports. */
export function keyBytesOf(key: unknown, { type, keyEncoding = 'ordered' }: Settings, isRaw: boolean): number {
  if (isNumbered(type)) return 0
  if (isRaw) return Buffer.isBuffer(key) ? key.length : 0
  try {
    encoded.length = 0
    keyCodecs[keyEncoding].encode(forEncoding(keyEncoding, key), encoded)
    return encoded.length
  } catch {
    return 0
  }
}

export function maxKeyBytesOf(settings: Settings, pageSize: number): number {
  const { type = 'btree', keyEncoding = 'ordered', valueEncoding = 'msgpack' } = settings
  return new KeyFormat({ ...settings, name: '', fileId: 0, type, keyEncoding, valueEncoding, pageSize }).maxBytes
}

/** The smallest page size, from that of the settings up, that holds such a key. Undefined if none does. */
export function pageSizeFor(keyBytes: number, settings: Settings): number | undefined {
  for (let pageSize = settings.pageSize ?? DEFAULT_PAGE_BYTES; pageSize <= MAX_PAGE_BYTES; pageSize *= 2) {
    if (keyBytes <= maxKeyBytesOf(settings, pageSize)) return pageSize
  }
  return undefined
}
