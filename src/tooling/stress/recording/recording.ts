import { RecordCodec } from '../../../api/record-codec.js'
import type { IndexDefinition } from '../../../api/types/index.js'
import { Bytes } from '../../../common/bytes.js'
import { writeIndexKey } from '../../../common/codecs/index-key.js'
import { pathsOf } from '../../../common/options/index-definition.js'
import { fieldAt } from '../../../storage/indexes/indexed-record.js'
import type { Descriptor } from '../../../storage/records/descriptor.js'
import { bytesOf, decodedKey } from '../trace/describe.js'
import { storedOf, type CallRecord, type Stored } from '../trace/tracer.js'
import { spaceOf, type Entry, type TxnEntry } from './entries.js'

interface RecordedDatabase {
  readonly descriptor: Descriptor
  readonly codec: RecordCodec
  readonly indexes: Map<string, IndexDefinition>
}

/** One round's journals, put together. */
export class Recording {
  /** In the order of their ends, with the open ones last. */
  readonly txns: TxnEntry[] = []
  readonly #databases = new Map<string, RecordedDatabase>()

  constructor(entries: Entry[]) {
    for (const entry of entries) {
      if (!('descriptor' in entry)) {
        this.txns.push(entry)
        continue
      }
      const { home, descriptor, indexes } = entry
      const known = this.databaseOf(home, descriptor.name)
      const database = known ?? { descriptor, codec: new RecordCodec(descriptor, false), indexes: new Map() }
      for (const [name, definition] of Object.entries(indexes)) database.indexes.set(name, definition)
      this.#databases.set(spaceOf(home, descriptor.name), database)
    }
    const endOf = ({ outcome, endTo }: TxnEntry): number => (outcome === 'open' ? Number.MAX_VALUE : endTo)
    this.txns.sort((a, b) => endOf(a) - endOf(b))
  }

  databaseOf(home: string, name: string | undefined): RecordedDatabase | undefined {
    return this.#databases.get(spaceOf(home, name))
  }

  /** The entries that a write has made, as pairs of an index's name and an index key. */
  indexKeysOf(home: string, { database, keys, value, name }: CallRecord): Array<[string, Stored]> {
    const { codec, indexes } = this.databaseOf(home, database) ?? {}
    if (!codec || !indexes?.size || !keys?.length || typeof value !== 'string' || name === 'consume') return []
    const record = { key: decodedKey(keys[0], codec), value: codec.decodeValue(bytesOf(value)) }
    return [...indexes].flatMap(([index, definition]) =>
      indexKeysOf(record, definition).map((key): [string, Stored] => [index, key]),
    )
  }
}

function indexKeysOf(record: { key: unknown; value: unknown }, definition: IndexDefinition): Stored[] {
  const choices = pathsOf(definition).map((path) => {
    const { isInKey, names } = fieldAt(path)
    const field = names.reduce(
      (found, name) => (found as Record<string, unknown> | null | undefined)?.[name],
      isInKey ? record.key : record.value,
    )
    return (definition.multiEntry && Array.isArray(field) ? (field as unknown[]) : [field]).filter(
      (each) => each !== undefined,
    )
  })
  const tuples = choices.reduce<unknown[][]>(
    (heads, each) => heads.flatMap((head) => each.map((part: unknown) => [...head, part])),
    [[]],
  )
  return tuples.flatMap((tuple) => {
    const key = new Bytes()
    try {
      writeIndexKey(typeof definition.key === 'string' ? tuple[0] : tuple, key)
    } catch {
      // The record was written before the index was there to refuse it.
      return []
    }
    return [storedOf(key)]
  })
}
