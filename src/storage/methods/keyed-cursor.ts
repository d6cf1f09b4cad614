import type { Outcome } from '../../runtime/memory/wait.js'
import type { Call } from '../records/call.js'
import type { KeyedMethod } from './access-method.js'
import { CursorMoves } from './cursor-moves.js'

/** A cursor whose place is its record's key. */
export class KeyedCursor extends CursorMoves<KeyedMethod> {
  update(call: Call): Outcome<boolean> {
    call.key.assign(this.placed())
    return this.kind.update(call)
  }

  delete(call: Call): Outcome<boolean> {
    call.key.assign(this.placed())
    return this.kind.delete(call)
  }
}
