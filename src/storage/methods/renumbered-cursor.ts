import type { Call } from '../records/call.js'
import { Span, successor, type Reading } from '../records/span.js'
import type { Bytes } from '../../common/bytes.js'
import type { Outcome, Steps } from '../../runtime/memory/wait.js'
import { readNumberKey } from '../btree/number-key.js'
import type { Txn } from '../../regions/txn/txn.js'
import type { AccessMethod } from './access-method.js'
import { CursorMoves } from './cursor-moves.js'
import type { Numbering } from './numbering.js'
import type { RankReader } from './rank-reader.js'

/** A database whose records keep an id while their numbers change. */
export interface RecordsById extends AccessMethod {
  readonly numbering: Numbering
  /** Undefined past the end. */
  idOf(index: RankReader, number: number): Steps<Bytes | undefined>
  updateById(txn: Txn, id: Bytes, value: Bytes): Outcome<boolean>
  deleteById(txn: Txn, id: Bytes): Outcome<boolean>
}

const only = (id: Bytes): Span => new Span(id.clone(), successor(id), false)

/** Its place is an id, so it stays on its record when that gets another number. */
export class RenumberedCursor extends CursorMoves<RecordsById> {
  override find(call: Call, wanted: Bytes | undefined): Steps<boolean> {
    return this.read(call, (reading) => this.findNumber(call, reading, wanted))
  }

  override current(call: Call): Steps<boolean> {
    return this.moveInto(call, only(this.placed()))
  }

  update({ txn, value }: Call): Outcome<boolean> {
    return this.kind.updateById(txn!, this.placed(), value)
  }

  delete({ txn }: Call): Outcome<boolean> {
    return this.kind.deleteById(txn!, this.placed())
  }

  protected override read<T>(call: Call, work: (reading: Reading) => Steps<T>): Steps<T> {
    return super.read(call, (reading) => this.kind.numbering.withNumbers(reading, work))
  }

  private *findNumber(call: Call, reading: Reading, wanted: Bytes | undefined): Steps<boolean> {
    const { kind, batch } = this
    const id = yield* kind.idOf(kind.numbering.indexFor(reading), readNumberKey(call.key.view, 0))
    if (!id) return false
    yield* kind.ranges.fill(reading, only(id), batch, 1)
    return batch.count > 0 && (!wanted || wanted.compare(batch.value(0)) === 0) && this.standOn(call, 0)
  }
}
