import type { Call } from '../records/call.js'
import type { Keyspace } from '../records/keyspace.js'
import { Span, successor, type Batch, type Bounds, type Reading } from '../records/span.js'
import { Rule } from '../records/tree-writer.js'
import type { Bytes } from '../../common/bytes.js'
import { invalid } from '../../common/errors.js'
import { perform, Procedure, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import { numberKey, readNumberKey, writeNumberKey } from '../btree/number-key.js'
import type { Txn } from '../../regions/txn/txn.js'
import type { MethodCursor, RangeReader } from './access-method.js'
import type { DatabaseFile } from './database-file.js'
import { Numbering } from './numbering.js'
import type { RankReader } from './rank-reader.js'
import type { RankWriter } from './rank-writer.js'
import { numberAfter } from './record-number.js'
import { RenumberedCursor, type RecordsById } from './renumbered-cursor.js'
import { Tally } from './tally.js'

const numberIn = (key: Bytes): number => readNumberKey(key.view, 0)

/**
 * A recno database with `renumber`. Each position, a hole too, has an id that it keeps and that is not used again,
 * and a record is stored under that. The index's entries are the runs of ids that have not been deleted, so a
 * record's number is the rank of its id, and any number of holes costs nothing.
 */
export class Renumbered implements RecordsById, RangeReader {
  readonly file: DatabaseFile
  readonly ranges: RangeReader = this
  readonly numbering: Numbering
  private readonly records: Keyspace
  /** Its highest number is the last id. */
  private readonly tally: Tally
  /** A filled batch has numbers for keys, and these are the ids that it had. */
  private readonly ids = new WeakMap<Batch, number[]>()

  constructor(file: DatabaseFile) {
    this.file = file
    this.records = file.records
    this.numbering = new Numbering(file, undefined)
    this.tally = new Tally(this.numbering.counts)
  }

  append({ txn, value }: Call): Outcome<number> {
    return new Procedure(this.insertLast(this.numbering.beginWrite(txn!), txn!, value))
  }

  get(call: Call): Outcome<boolean> {
    const reading = this.records.readingFor(call)
    return new Procedure(this.numbering.withNumbers(reading, (steady) => this.readNumber(steady, call)))
  }

  put(call: Call): Outcome<boolean> {
    return new Procedure(this.putNumber(this.numbering.beginWrite(call.txn!), call))
  }

  delete(call: Call): Outcome<boolean> {
    return new Procedure(this.deleteNumber(this.numbering.beginWrite(call.txn!), call))
  }

  deleteAt(call: Call, place: Bytes): Outcome<boolean> {
    return this.deleteById(call.txn!, place)
  }

  *truncate(call: Call): Steps<number> {
    yield* perform(() => this.numbering.beginWrite(call.txn!))
    const { highest } = yield* this.readTally(call.txn!)
    const count = yield* this.numbering.clear(call.txn!)
    yield* this.tally.add(call.txn!, 0, highest)
    return count
  }

  cursor(): MethodCursor {
    return new RenumberedCursor(this)
  }

  spanOf(reading: Reading, bounds: Bounds): Outcome<Span> {
    return new Procedure(
      this.numbering.withNumbers(reading, (steady) => this.spanOfIds(this.numbering.indexFor(steady), bounds)),
    )
  }

  fill(reading: Reading, span: Span, batch: Batch, max: number): Steps<void> {
    return this.numbering.withNumbers(reading, (steady) => this.fillNumbered(steady, span, batch, max))
  }

  placeOf(batch: Batch, index: number): Bytes {
    return numberKey(this.ids.get(batch)![index])
  }

  moveBeyond(_reading: Reading, span: Span, place: Bytes): void {
    span.moveBeyond(place)
  }

  check(reading: Reading): Steps<string | undefined> {
    return this.numbering.check(reading)
  }

  *keptCount(reading: Reading): Steps<number> {
    return (yield* this.tally.read(reading)).count
  }

  *idOf(index: RankReader, number: number): Steps<Bytes | undefined> {
    const found = yield* index.select(number - 1)
    return found && numberKey(numberIn(found.entry.key) + found.offset)
  }

  updateById(txn: Txn, id: Bytes, value: Bytes): Outcome<boolean> {
    return new Procedure(this.replace(this.numbering.beginWrite(txn), txn, id, value))
  }

  deleteById(txn: Txn, id: Bytes): Outcome<boolean> {
    return new Procedure(this.remove(this.numbering.beginWrite(txn), txn, id))
  }

  private *readNumber(reading: Reading, { txn, key, value, skipsValue }: Call): Steps<boolean> {
    const id = yield* this.idOf(this.numbering.indexFor(reading), numberIn(key))
    return id !== undefined && (yield* perform(() => this.records.read(reading.visibility, txn, id, value, skipsValue)))
  }

  private *insertLast(index: RankWriter, txn: Txn, value: Bytes): Steps<number> {
    const number = numberAfter((yield* index.root()).weight)
    yield* this.extend(index, txn, 1, value)
    return number
  }

  private *putNumber(index: RankWriter, { txn, key, value, noOverwrite }: Call): Steps<boolean> {
    const id = yield* this.idOf(index, numberIn(key))
    if (!id) return yield* this.extend(index, txn!, numberIn(key) - (yield* index.root()).weight, value)
    if (!(yield* perform(() => this.records.put(txn!, id, value, Rule.IfAbsent)))) {
      return !noOverwrite && (yield* this.replace(index, txn!, id, value))
    }
    yield* index.touch()
    return yield* this.tally.add(txn!, 1, 0)
  }

  private *replace(index: RankWriter, txn: Txn, id: Bytes, value: Bytes): Steps<boolean> {
    return (yield* perform(() => this.records.put(txn, id, value, Rule.IfPresent))) && (yield* index.touch())
  }

  /** Adds positions at the end: holes, and then a record. */
  private *extend(index: RankWriter, txn: Txn, positions: number, value: Bytes): Steps<boolean> {
    const first = (yield* this.readTally(txn)).highest + 1
    const id = first + positions - 1
    if (id >= Number.MAX_SAFE_INTEGER) throw invalid('this database has used up its positions. Copy it to a new one.')
    const last = yield* index.floor(0, numberKey(first))
    const continues = last !== undefined && numberIn(last.key) + last.weight === first
    const run = continues ? last : { level: 0, key: numberKey(first), weight: 0, children: 0 }
    yield* perform(() => this.records.put(txn, numberKey(id), value))
    yield* index.write({ ...run, weight: run.weight + positions })
    yield* index.adjust(run.key, positions, continues ? 0 : 1)
    return yield* this.tally.add(txn, 1, id)
  }

  private *deleteNumber(index: RankWriter, { txn, key }: Call): Steps<boolean> {
    const id = yield* this.idOf(index, numberIn(key))
    return id !== undefined && (yield* this.remove(index, txn!, id))
  }

  /** Cuts the id out of its run. */
  private *remove(index: RankWriter, txn: Txn, id: Bytes): Steps<boolean> {
    if (!(yield* perform(() => this.records.delete(txn, id)))) return false
    const run = yield* index.covering(0, id)
    const before = numberIn(id) - numberIn(run.key)
    const rest = { ...run, key: numberKey(numberIn(id) + 1), weight: run.weight - before - 1 }
    yield* before > 0 ? index.write({ ...run, weight: before }) : index.erase(0, run.key)
    yield* index.adjust(run.key, before - run.weight, before > 0 ? 0 : -1)
    if (rest.weight > 0) {
      yield* index.write(rest)
      yield* index.adjust(rest.key, rest.weight, 1)
    }
    return yield* this.tally.add(txn, -1, 0)
  }

  private readTally(txn: Txn): Steps<{ highest: number }> {
    return this.tally.read({ txn, visibility: this.file.storage.transactions.everything, forUpdate: false })
  }

  /** The bounds are numbers as of now. From here on the span follows the records. */
  private *spanOfIds(index: RankReader, { gt, gte, lt, lte, reverse }: Bounds): Steps<Span> {
    const first = Math.max(1, gt ? numberIn(gt) + 1 : 1, gte ? numberIn(gte) : 1)
    const last = Math.min(lt ? numberIn(lt) - 1 : Infinity, lte ? numberIn(lte) : Infinity)
    const low = first <= last ? yield* this.idOf(index, first) : undefined
    if (!low) return new Span(numberKey(0), numberKey(0), reverse)
    const high = yield* this.idOf(index, last)
    return new Span(low, high && successor(high), reverse)
  }

  private *fillNumbered(reading: Reading, span: Span, batch: Batch, max: number): Steps<void> {
    yield* this.records.fill(reading, span, batch, max)
    const ids = Array.from({ length: batch.count }, (_, at) => readNumberKey(batch.bytes.view, batch.offsets[2 * at]))
    this.ids.set(batch, ids)
    if (batch.count === 0) return
    const index = this.numbering.indexFor(reading)
    const step = span.reverse ? -1 : 1
    let at = span.reverse ? batch.count - 1 : 0
    const { key } = yield* index.covering(0, numberKey(ids[at]))
    let number = (yield* index.rank(key)) + 1
    const end = numberKey(ids[batch.count - 1 - at] + 1)
    yield* index.walk(0, key, end, Infinity, (weight, run) => {
      const start = numberIn(run().key)
      for (; ids[at] < start + weight; at += step) {
        writeNumberKey(batch.bytes.view, batch.offsets[2 * at], number + ids[at] - start)
      }
      number += weight
      return false
    })
  }
}
