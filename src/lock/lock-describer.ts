import { quote } from '../base/printable.js'
import { describeKey } from '../codec/index.js'
import type { Thread } from '../memory/thread.js'
import { Entry, LockLimit, Range, RangeKind, Space, Status } from './lock-layout.js'
import type { LockTable } from './lock-table.js'

/** A locked object in the caller's terms. */
export interface NamedObject {
  database?: string
  key: unknown
}

/** How the layers above name a database's locks. */
export interface LockNaming {
  databaseName(fileId: number): string
  /** Decodes the name of a key lock. */
  key(fileId: number, name: Buffer): unknown
}

/** Stands in the place of a key for a lock on more than one. */
export const WHOLE_DATABASE = '(the whole database)'
export const KEY_RANGE = '(a range of keys)'

const MAX_HOLDERS_NAMED = 3

/** Puts locks and lockers into words. An entry must be the caller's own, or its partition locked. */
export class LockDescriber {
  readonly #table: LockTable
  readonly #thread: Thread
  readonly #naming: LockNaming

  constructor(table: LockTable, thread: Thread, naming: LockNaming) {
    this.#table = table
    this.#thread = thread
    this.#naming = naming
  }

  objectOf(entry: number): NamedObject {
    const { words, bytes } = this.#table.region
    const space = words[entry + Entry.Space]
    const start = words[entry + Entry.Name] * 4
    if (space < 0) {
      const isWhole = words[words[start >> 2] + Range.Kind] >= RangeKind.WholeRead
      return { database: this.#naming.databaseName(-space), key: isWhole ? WHOLE_DATABASE : KEY_RANGE }
    }
    return this.decode(space, Buffer.from(bytes.subarray(start, start + words[entry + Entry.NameBytes])))
  }

  /** The caller's own objects are bytes, and are shown as text when they are that. */
  decode(space: number, name: Buffer): NamedObject {
    if (space !== Space.Own) return { database: this.#naming.databaseName(space), key: this.#naming.key(space, name) }
    const text = name.toString()
    return { key: Buffer.from(text).equals(name) ? text : name }
  }

  /** As in `to write "alice" in "accounts"`. */
  request(entry: number, mode = this.#table.region.words[entry + Entry.Mode]): string {
    const space = this.#table.region.words[entry + Entry.Space]
    const { database, key } = this.objectOf(entry)
    const modeName = this.#table.modes.nameOf(space, mode)
    if (database === undefined) return `to lock ${describeKey(key)} in mode ${modeName}`
    if (space < 0)
      return `to pass the lock on ${key === KEY_RANGE ? 'a range of keys in' : 'all of'} ${quote(database)}`
    return `to ${modeName} ${describeKey(key)} in ${quote(database)}`
  }

  /** As in `transaction 41 ("checkout", thread 0)`. */
  locker(slot: number): string {
    const { lockers } = this.#table
    const name = lockers.nameOf(slot) ?? lockers.nameOf(lockers.rootOf(slot))
    const thread = lockers.threadOf(slot)
    const details = [
      ...(name === undefined ? [] : [quote(name)]),
      ...(lockers.parentOf(slot) === 0 ? [] : [`child of ${lockers.idOf(lockers.parentOf(slot))}`]),
      thread === 0 ? 'committing or prepared' : `thread ${this.#thread.nodeThreadId(thread)}`,
    ]
    return `${slot < LockLimit.FirstPlainLocker ? 'transaction' : 'locker'} ${lockers.idOf(slot)} (${details.join(', ')})`
  }

  /** As in `transaction 41 (thread 0) holds it`. */
  obstacles(entries: number[]): string {
    const { words } = this.#table.region
    const held = entries.filter((entry) => words[entry + Entry.Status] === Status.Held)
    const slots = [...new Set((held.length > 0 ? held : entries).map((entry) => words[entry + Entry.Locker]))]
    if (slots.length === 0) return 'its holder has just let go'
    const names = slots.slice(0, MAX_HOLDERS_NAMED).map((slot) => this.locker(slot))
    if (slots.length > MAX_HOLDERS_NAMED) names.push(`${slots.length - MAX_HOLDERS_NAMED} more`)
    if (held.length === 0) return `${names.join(' and ')} ${slots.length > 1 ? 'are' : 'is'} queued for it first`
    return `${names.join(' and ')} ${slots.length > 1 ? 'hold' : 'holds'} it`
  }

  /** The way out of waiting for a lock that may well be the caller's own. */
  advice(entry: number): string {
    return this.#table.region.words[entry + Entry.Space] === Space.Own
      ? 'Release that lock first, or ask with the same locker.'
      : 'If this call belongs to that transaction, pass { txn }.'
  }
}
