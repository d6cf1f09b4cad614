import { Bytes } from '../../common/bytes.js'
import { hasNull, KEY_TYPES, writeIndexKey, writeIndexTuple } from '../../common/codecs/index-key.js'
import { Refusal } from '../../common/codecs/refusal.js'
import { invalid, type ClowderError } from '../../common/errors.js'
import { pathsOf } from '../../common/options/index-definition.js'
import { quote } from '../../common/printable.js'
import { maxKeyBytes } from '../btree/node-layout.js'
import type { DatabaseFile } from '../methods/database-file.js'
import type { IndexDescriptor } from '../records/descriptor.js'
import type { IndexEntry } from './entry-layout.js'
import { fieldAt, type Field, type IndexedRecord } from './indexed-record.js'
import { takeBytes } from './spare-bytes.js'

/** Of one record in one index. Several arrays in a compound key multiply. */
const MAX_ENTRIES = 65536

export const NO_ENTRIES: readonly IndexEntry[] = []

/** Works out the entries that a record has in one index. It touches no shared memory. */
export class EntryMaker {
  readonly readsValues: boolean
  private readonly file: DatabaseFile
  private readonly name: string
  private readonly fields: Field[]
  private readonly isTuple: boolean
  private readonly isUnique: boolean
  private readonly isMultiEntry: boolean
  private readonly maxBytes: number

  constructor(file: DatabaseFile, { name, pageSize, index: { definition } }: IndexDescriptor) {
    this.file = file
    this.name = name
    this.fields = pathsOf(definition).map(fieldAt)
    this.readsValues = this.fields.some((field) => !field.isInKey)
    this.isTuple = typeof definition.key !== 'string'
    this.isUnique = definition.unique === true
    this.isMultiEntry = definition.multiEntry === true
    this.maxBytes = maxKeyBytes(pageSize)
  }

  /** Distinct, and in key order. EINVAL if a field cannot be a key. */
  entriesOf(record: IndexedRecord): readonly IndexEntry[] {
    const parts = this.fields.map((field) => record.read(field))
    if (parts.includes(undefined)) return NO_ENTRIES
    if (!this.isMultiEntry) return [this.entryOf(record, parts)]
    return this.combinationsOf(record, parts)
      .map((combination) => this.entryOf(record, combination))
      .sort((a, b) => a.key.compare(b.key))
      .filter(({ key }, at, sorted) => at === 0 || key.compare(sorted[at - 1].key) !== 0)
  }

  private combinationsOf(record: IndexedRecord, parts: unknown[]): unknown[][] {
    const choices = parts.map((part) =>
      Array.isArray(part) ? [...new Set<unknown>(part)].filter((each) => each !== undefined) : [part],
    )
    const count = choices.reduce((product, { length }) => product * length, 1)
    if (count === 0) return []
    if (count > MAX_ENTRIES) {
      const arrays = this.fields.filter((_, at) => choices[at].length > 1)
      throw this.refuse(
        record,
        arrays,
        `it would make ${count} entries, and the limit is ${MAX_ENTRIES}. Split the record`,
      )
    }
    return choices.reduce<unknown[][]>(
      (heads, each) => heads.flatMap((head) => each.map((part) => [...head, part])),
      [[]],
    )
  }

  private entryOf(record: IndexedRecord, parts: unknown[]): IndexEntry {
    const indexKey = this.isTuple ? parts : parts[0]
    const key = takeBytes()
    try {
      if (this.isTuple) writeIndexTuple(parts, key)
      else writeIndexKey(indexKey, key)
    } catch (error) {
      if (!(error instanceof Refusal)) throw error
      const field = this.isTuple ? this.fields[error.path[0] as number] : this.fields[0]
      throw this.refuse(record, field ? [field] : this.fields, `a key cannot hold ${error.message}. Use ${KEY_TYPES}`)
    }
    const indexKeyBytes = key.length
    if (indexKeyBytes + record.key.length > this.maxBytes) throw this.tooLong(record, parts, indexKeyBytes)
    const isUnique = this.isUnique && !hasNull(indexKey)
    if (!isUnique) key.append(record.key.view, 0, record.key.length)
    return { key, indexKeyBytes, isUnique }
  }

  /** It blames the longest field. */
  private tooLong(record: IndexedRecord, parts: unknown[], indexKeyBytes: number): ClowderError {
    const sizes = parts.map((part) => {
      const encoded = new Bytes()
      writeIndexKey(part, encoded)
      return encoded.length
    })
    return this.refuse(
      record,
      [this.fields[sizes.indexOf(Math.max(...sizes))]],
      `the index key and the record's key have ${indexKeyBytes + record.key.length} bytes together, ` +
        `and the limit is ${this.maxBytes}. Index a shorter field, such as a hash`,
    )
  }

  private refuse(record: IndexedRecord, fields: Field[], reason: string): ClowderError {
    const { file } = this
    return invalid(
      `the index ${quote(this.name)} of ${quote(file.descriptor.name)} cannot take the field ` +
        `${fields.map(({ path }) => quote(path)).join(' with ')} of ${file.describeKey(record.key)}: ${reason}.`,
    )
  }
}
