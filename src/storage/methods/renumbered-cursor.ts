import type { Call } from '../records/call.js'
import { Span, successor, type Reading } from '../records/span.js'
import type { Bytes } from '../../common/bytes.js'
import type { Outcome, Steps } from '../../runtime/memory/wait.js'
import { readNumberKey } from '../btree/number-key.js'
import { CursorMoves } from './cursor-moves.js'
import type { Renumbered } from './renumbered.js'

const only = (id: Bytes): Span => new Span(id.clone(), successor(id), false)

/** Its place is an id, so it stays on its record when that gets another number. */
export class RenumberedCursor extends CursorMoves<Renumbered> {
  override find(call: Call, wanted: Bytes | undefined): Steps<boolean> {
    return this.read(call, (reading) => this.findNumber(call, reading, wanted))
  }

  override current(call: Call): Steps<boolean> {
    return this.moveInto(call, only(this.placed()))
  }

  override update({ txn, value }: Call): Outcome<boolean> {
    return this.kind.updateById(txn!, this.placed(), value)
  }

  override delete({ txn }: Call): Outcome<boolean> {
    return this.kind.deleteById(txn!, this.placed())
  }

  protected override read<T>(call: Call, work: (reading: Reading) => Steps<T>): Steps<T> {
    return super.read(call, (reading) => this.kind.withNumbers(reading, work))
  }

  private *findNumber(call: Call, reading: Reading, wanted: Bytes | undefined): Steps<boolean> {
    const { kind, batch } = this
    const id = yield* kind.idOf(kind.indexFor(reading), readNumberKey(call.key.view, 0))
    if (!id) return false
    yield* kind.fill(reading, only(id), batch, 1)
    return batch.count > 0 && (!wanted || wanted.compare(batch.value(0)) === 0) && this.standOn(call, 0)
  }
}
