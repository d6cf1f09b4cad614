import { ClowderError, corrupt } from '../../common/errors.js'
import { encodePosition } from '../../common/position.js'
import { quote } from '../../common/printable.js'
import { RecordType, UndoneField } from '../../regions/log/record-layout.js'
import type { LogRecord } from '../../regions/log/record.js'
import { ChangeField, changeField, ChangeFlag, fileOfRecord } from '../../storage/btree/change-record.js'
import { TreeId } from '../../storage/btree/meta-layout.js'
import { Tag, valueLength } from '../../storage/btree/node-layout.js'
import { PieceKey, readOverflowRef } from '../../storage/records/overflow-layout.js'
import { CATALOG_FILE } from '../catalog.js'

/** About what the objects for one change take, beyond its bytes. */
const CHANGE_OVERHEAD_BYTES = 256

/** A database that a feed follows. */
export interface FeedSource {
  name: string
  fileId: number
  treeId: TreeId
  /** Where its feed was turned on. */
  start: number
}

/** Bytes that are valid for as long as the change is. */
export type StoredBytes = [source: Buffer, start: number, end: number]

/** A key's value before and after a commit, as stored. */
export interface StoredChange {
  /** Its place in the feed's list of databases. */
  database: number
  key: StoredBytes
  value: StoredBytes | undefined
  previous: StoredBytes | undefined
}

/** A copy of a change record: its key, its old value and its new one lie in `bytes` in that order. */
interface Logged {
  database: number
  lsn: number
  isPiece: boolean
  bytes: Buffer
  keyLength: number
  oldTag: number
  newTag: number
}

export const positionTooOld = (why: string): ClowderError =>
  new ClowderError('DB_POSITION_TOO_OLD', `${why}. Take a new copy of the data, and follow it from env.position().`)

/** The databases of a feed, and how much of one commit it may hold. */
export class FeedSources {
  readonly list: readonly FeedSource[]
  readonly maxCommitBytes: number
  private readonly places: Map<number, number>

  constructor(list: readonly FeedSource[], maxCommitBytes: number) {
    this.list = list
    this.maxCommitBytes = maxCommitBytes
    this.places = new Map(list.map(({ fileId }, place) => [fileId, place]))
  }

  /** The place of the database whose records or large values a change record changes, or that it removes. Else -1. */
  placeOf(record: LogRecord): number {
    const fileId = fileOfRecord(record)
    const treeId: TreeId = record.flags & ChangeFlag.TreeMask
    if (fileId !== CATALOG_FILE) {
      const place = this.places.get(fileId) ?? -1
      return place >= 0 && (treeId === this.list[place].treeId || treeId === TreeId.Overflow) ? place : -1
    }
    if (treeId !== TreeId.Records || changeField(record, ChangeField.NewTag) !== Tag.Tombstone) return -1
    const keyAt = record.at + ChangeField.Key
    const key = record.bytes.subarray(keyAt, keyAt + changeField(record, ChangeField.KeyLength))
    return this.list.findIndex(({ name }) => key.equals(Buffer.from(name)))
  }
}

/** What one transaction tree has logged that concerns a feed. It takes the records in any order. */
export class LoggedChanges {
  sizeBytes = 0
  private readonly sources: FeedSources
  private logged: Logged[] = []
  private hasRecords = false
  /** The changes of children that were aborted. */
  private undone: Set<number> | undefined = undefined
  /** The name of a database that it removes or renames. */
  private removed: string | undefined = undefined
  /**
   * A database that it has changed with no feed, which counts if it commits by `until`. Turning a feed on waits for the
   * database's writers, so a change before that, of a tree that commits after it, was a child's and has been undone.
   */
  private unfed: { name: string; until: number } | undefined = undefined

  constructor(sources: FeedSources) {
    this.sources = sources
  }

  /** For an `Undone` record, or a change record of the database in that place. */
  add(record: LogRecord, database: number): void {
    if (record.type === RecordType.Undone) {
      if (this.sizeBytes > this.sources.maxCommitBytes) return
      return void (this.undone ??= new Set()).add(record.view.getFloat64(record.at + UndoneField.Change, true))
    }
    const { name, start } = this.sources.list[database]
    const isPiece = (record.flags & ChangeFlag.TreeMask) === TreeId.Overflow
    if (fileOfRecord(record) === CATALOG_FILE) {
      this.removed = name
    } else if (record.flags & ChangeFlag.WholeValues && record.lsn >= start) {
      this.hasRecords ||= !isPiece
      this.copy(record, database, isPiece)
    } else if (!isPiece) {
      const until = record.lsn < start ? start : Infinity
      if (until > (this.unfed?.until ?? 0)) this.unfed = { name, until }
    }
  }

  /**
   * One change for each key, in the order in which the keys were first changed. It throws if the commit cannot be
   * reported.
   */
  net(end: number): StoredChange[] {
    const { maxCommitBytes } = this.sources
    this.checkFollowed(end)
    if (!this.hasRecords) return []
    if (this.sizeBytes > maxCommitBytes) {
      throw new ClowderError(
        'ENOMEM',
        `the commit at position ${encodePosition(end)} takes ${this.sizeBytes} bytes, and the feed's maxCommitBytes is ` +
          `${maxCommitBytes}. Raise that, or skip the commit by passing its position as after.`,
      )
    }
    const { undone } = this
    const logged = undone ? this.logged.filter(({ lsn }) => !undone.has(lsn)) : this.logged
    if (logged.length === 1) return logged[0].isPiece ? [] : [changeOf(logged[0], logged[0])]
    const byKey = new Map<string, [first: Logged, last: Logged]>()
    const pieces = new Map<number, Logged[]>()
    for (const each of logged.sort((a, b) => a.lsn - b.lsn)) {
      if (each.isPiece) {
        if (each.keyLength !== PieceKey.Size) continue
        const id = each.bytes.readDoubleBE(PieceKey.Id)
        const ofValue = pieces.get(id) ?? []
        ofValue[each.bytes.readUInt32BE(PieceKey.Number)] = each
        pieces.set(id, ofValue)
      } else {
        const key = `${each.database} ${each.bytes.toString('latin1', 0, each.keyLength)}`
        byKey.set(key, [byKey.get(key)?.[0] ?? each, each])
      }
    }
    return [...byKey.values()]
      .filter(([first, last]) => first.oldTag !== Tag.Tombstone || last.newTag !== Tag.Tombstone)
      .map(([first, last]) => changeOf(first, last, pieces))
  }

  private checkFollowed(end: number): void {
    const { removed, unfed } = this
    if (removed !== undefined) {
      const where = `at position ${encodePosition(end)}, where its feed ends`
      throw new ClowderError('ENOENT', `${quote(removed)} was removed or renamed ${where}`)
    }
    if (unfed && end <= unfed.until)
      throw positionTooOld(`${quote(unfed.name)} was changed at position ${encodePosition(end)} with no feed`)
  }

  private copy(record: LogRecord, database: number, isPiece: boolean): void {
    const keyLength = changeField(record, ChangeField.KeyLength)
    const oldTag = changeField(record, ChangeField.OldTag)
    const newTag = changeField(record, ChangeField.NewTag)
    const length = keyLength + valueLength(oldTag) + valueLength(newTag)
    this.sizeBytes += length + CHANGE_OVERHEAD_BYTES
    if (this.sizeBytes > this.sources.maxCommitBytes) return void (this.logged = [])
    const bytes = Buffer.allocUnsafe(length)
    record.bytes.copy(bytes, 0, record.at + ChangeField.Key, record.at + ChangeField.Key + length)
    this.logged.push({ database, lsn: record.lsn, isPiece, bytes, keyLength, oldTag, newTag })
  }
}

function changeOf(first: Logged, last: Logged, pieces?: Map<number, Logged[]>): StoredChange {
  return {
    database: first.database,
    key: [first.bytes, 0, first.keyLength],
    value: valueOf(last, last.newTag, last.keyLength + valueLength(last.oldTag), pieces),
    previous: valueOf(first, first.oldTag, first.keyLength, pieces),
  }
}

function valueOf(
  { bytes, lsn }: Logged,
  tag: number,
  at: number,
  pieces?: Map<number, Logged[]>,
): StoredBytes | undefined {
  if (tag === Tag.Tombstone) return undefined
  if (tag !== Tag.Overflow) return [bytes, at, at + valueLength(tag)]
  const { id, length } = readOverflowRef(new DataView(bytes.buffer, bytes.byteOffset), at)
  // A piece is only ever inserted or deleted, so all of its record after the key is the piece.
  const parts = (pieces?.get(id) ?? []).flatMap((piece) => [piece.bytes.subarray(PieceKey.Size)])
  const whole = Buffer.concat(parts)
  if (whole.length !== length) throw corrupt(`the log lacks part of the large value changed at position ${lsn}`)
  return [whole, 0, length]
}
