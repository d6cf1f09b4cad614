import { types } from 'node:util'
import { quote } from '../../common/printable.js'
import { describeKey } from '../../common/codecs/index.js'
import type { Thread } from '../../runtime/memory/thread.js'
import type { LockMode } from '../../api/types/index.js'
import { MAX_OBSTACLES } from './conflicts.js'
import {
  Entry,
  Interval,
  isWholeRange,
  LockLimit,
  modeOfRange,
  Mode,
  Range,
  RangeKind,
  RangeWait,
  Space,
  Status,
} from './lock-layout.js'
import type { LockName } from './lock-name.js'
import type { LockTable } from './lock-table.js'

/** A locked object in the caller's terms. */
export interface NamedObject {
  database?: string
  key: unknown
}

/** What an entry holds or wants. `many` is set when that is more than one key. */
interface Claim {
  object: NamedObject
  mode: LockMode
  many?: string
}

/** How the layers above name a database's locks. */
export interface LockNaming {
  databaseName(fileId: number): string
  /** False if keys that are near each other have names that are not. */
  isOrdered(fileId: number): boolean
  /** How much of a record's key names its lock. */
  nameLength(fileId: number, key: Buffer): number
  /** Decodes the name of a key lock. */
  key(fileId: number, name: Buffer): unknown
}

/** Stands in the place of a key for a lock on more than one. */
export const WHOLE_DATABASE = '(the whole database)'
export const KEY_RANGE = '(a range of keys)'

const MAX_HOLDERS_NAMED = 3
const MAX_BOUND_BYTES = 640

/** A bound that lies just after a key is that key with a zero byte added, which may be no key at all. */
export function decodeBound(bytes: Buffer, decode: (name: Buffer) => unknown): unknown {
  const keys = [bytes.at(-1) === 0 ? bytes.subarray(0, -1) : bytes, bytes].map(decode)
  return keys.find((key) => !types.isUint8Array(key)) ?? keys[1]
}

/** Puts locks and lockers into words. An entry must be the caller's own, or its partition locked. */
export class LockDescriber {
  private readonly table: LockTable
  private readonly thread: Thread
  readonly naming: LockNaming

  constructor(table: LockTable, thread: Thread, naming: LockNaming) {
    this.table = table
    this.thread = thread
    this.naming = naming
  }

  /** For an entry that waits for a range, this is what it wants there. */
  objectOf(entry: number): NamedObject {
    return this.claimOf(entry).object
  }

  /** For the holder of a range, as in `(a range of keys from "a" to "m")`. Its scanner may be widening it, so a bound can be torn. */
  boundsOf(entry: number): string | undefined {
    const { words, bytes } = this.table.region
    const fileId = -words[entry + Entry.Space]
    if (fileId <= 0 || words[entry + Entry.Mode] !== Mode.Write) return undefined
    const range = words[entry + Entry.InlineName + RangeWait.Range]
    if (isWholeRange(words, range) || !this.naming.isOrdered(fileId)) return undefined
    const [low, high] = [words[range + Interval.Low], words[range + Interval.High]].map((block) => {
      const length = block === 0 ? 0 : Math.min(words[block] >>> 0, MAX_BOUND_BYTES)
      const bound = Buffer.from(bytes.subarray((block + 1) * 4, (block + 1) * 4 + length))
      return length > 0 && describeKey(decodeBound(bound, (name) => this.naming.key(fileId, name)))
    })
    return `(a range of keys from ${low || 'the start'} to ${high || 'the end'})`
  }

  /** The caller's own objects are bytes, and are shown as text when they are that. */
  decode(space: number, name: Buffer): NamedObject {
    if (space !== Space.Own) return { database: this.naming.databaseName(space), key: this.naming.key(space, name) }
    const text = name.toString()
    return { key: Buffer.from(text).equals(name) ? text : name }
  }

  modeOf(entry: number): LockMode {
    return this.claimOf(entry).mode
  }

  /** As in `to write "alice" in "accounts"`. */
  request(entry: number): string {
    return inWords(this.claimOf(entry))
  }

  /** The same for a request that has no entry. */
  refusedRequest({ space, words, lengthBytes }: LockName, mode: number): string {
    return inWords(space < 0 ? this.wantAt(-space, words, 0) : this.claimAt(space, words, 0, lengthBytes, mode))
  }

  /** As in `transaction 41 ("checkout", thread 0)`. */
  locker(slot: number): string {
    const { lockers } = this.table
    const name = lockers.nameOf(slot) ?? lockers.nameOf(lockers.rootOf(slot))
    const thread = lockers.threadOf(slot)
    const pid = lockers.processOf(slot)
    const runner = pid === undefined ? `thread ${this.thread.nodeThreadId(thread)}` : `process ${pid}`
    const details = [
      ...(name === undefined ? [] : [quote(name)]),
      ...(lockers.parentOf(slot) === 0 ? [] : [`child of ${lockers.idOf(lockers.parentOf(slot))}`]),
      thread === 0 ? 'committing or prepared' : runner,
    ]
    return `${slot < LockLimit.FirstPlainLocker ? 'transaction' : 'locker'} ${lockers.idOf(slot)} (${details.join(', ')})`
  }

  /** As in `transaction 41 (thread 0) holds it`. */
  obstacles(entries: number[]): string {
    const { words } = this.table.region
    const held = entries.filter((entry) => words[entry + Entry.Status] === Status.Held)
    const slots = [...new Set((held.length > 0 ? held : entries).map((entry) => words[entry + Entry.Locker]))]
    if (slots.length === 0) return 'its holder has just let go'
    const names = slots.slice(0, MAX_HOLDERS_NAMED).map((slot) => this.locker(slot))
    const others = slots.length >= MAX_OBSTACLES - 1 ? 'many' : slots.length - MAX_HOLDERS_NAMED
    if (slots.length > MAX_HOLDERS_NAMED) names.push(`${others} more`)
    if (held.length === 0) return `${names.join(' and ')} ${slots.length > 1 ? 'are' : 'is'} queued for it first`
    return `${names.join(' and ')} ${slots.length > 1 ? 'hold' : 'holds'} ${this.holding(held[0])}`
  }

  private holding(entry: number): string {
    const { words } = this.table.region
    if (words[entry + Entry.Space] >= 0) return 'it'
    const range = words[words[entry + Entry.Name] + RangeWait.Range]
    const kind = words[range + Range.Kind]
    if (kind < RangeKind.ZoneRead) return kind === RangeKind.Scanned ? 'a scanned range there' : 'it'
    if (!isWholeRange(words, range)) return 'a range of keys there, in place of its many locks on single keys'
    return words[range + Range.Pending] === 0 ? 'the whole database' : 'the next turn at the whole database'
  }

  private claimOf(entry: number): Claim {
    const { words } = this.table.region
    const space = words[entry + Entry.Space]
    const name = words[entry + Entry.Name]
    if (space >= 0) return this.claimAt(space, words, name, words[entry + Entry.NameBytes], words[entry + Entry.Mode])
    if (name !== entry + Entry.InlineName) return this.wantAt(-space, words, name)
    const range = words[name + RangeWait.Range]
    return this.claimOfMany(-space, isWholeRange(words, range), modeOfRange(words, range))
  }

  private wantAt(fileId: number, words: Int32Array, name: number): Claim {
    const keyBytes = words[name + RangeWait.KeyBytes]
    const mode = words[name + RangeWait.Mode]
    if (keyBytes >= 0) return this.claimAt(fileId, words, name + RangeWait.Key, keyBytes, mode)
    return this.claimOfMany(fileId, keyBytes === RangeWait.WantsWhole, mode)
  }

  private claimAt(space: number, words: Int32Array, start: number, lengthBytes: number, mode: number): Claim {
    const object = this.decode(space, Buffer.from(new Uint8Array(words.buffer, start * 4, lengthBytes)))
    return { object, mode: this.table.modes.nameOf(space, mode) }
  }

  private claimOfMany(fileId: number, isWhole: boolean, mode: Mode): Claim {
    const object = { database: this.naming.databaseName(fileId), key: isWhole ? WHOLE_DATABASE : KEY_RANGE }
    return { object, mode: this.table.modes.nameOf(fileId, mode), many: isWhole ? 'all of' : 'a range of keys in' }
  }
}

function inWords({ object: { database, key }, mode, many }: Claim): string {
  if (database === undefined) return `to lock ${describeKey(key)} in mode ${mode}`
  return `to ${mode} ${many ?? `${describeKey(key)} in`} ${quote(database)}`
}
