import type { Bytes } from '../base/bytes.js'
import { invalid } from '../base/errors.js'
import { perform, type Outcome, type Steps } from '../memory/wait.js'
import type { Call } from './call.js'
import type { Keyspace } from './keyspace.js'
import { Batch, Span, successor } from './span.js'
import { Rule } from './tree-writer.js'

/**
 * A cursor is only the key that it stands on, so it follows its record through splits and keeps the place of a
 * deleted one. A move that finds a record leaves it in the call's key and value, and returns true.
 */
export class CursorMoves {
  readonly #records: Keyspace
  readonly #batch = new Batch()
  #position: Bytes | undefined

  constructor(records: Keyspace) {
    this.#records = records
  }

  first(call: Call): Steps<boolean> {
    return this.#moveTo(call, new Span(undefined, undefined, false))
  }

  last(call: Call): Steps<boolean> {
    return this.#moveTo(call, new Span(undefined, undefined, true))
  }

  next(call: Call): Steps<boolean> {
    return this.#moveTo(call, new Span(this.#position && successor(this.#position), undefined, false))
  }

  prev(call: Call): Steps<boolean> {
    return this.#moveTo(call, new Span(undefined, this.#position?.clone(), true))
  }

  seek(call: Call): Steps<boolean> {
    return this.#moveTo(call, new Span(call.key.clone(), undefined, false))
  }

  /** If a value is `wanted`, the record must have that too. */
  *find(call: Call, wanted: Bytes | undefined): Steps<boolean> {
    const found = (yield* this.#get(call)) && (!wanted || wanted.compare(call.value) === 0)
    if (found) this.#position = call.key.clone()
    return found
  }

  current(call: Call): Steps<boolean> {
    call.key.assign(this.#positioned())
    return this.#get(call)
  }

  nextDuplicate(): Steps<boolean> {
    this.#positioned()
    return perform(() => false)
  }

  *count(call: Call): Steps<number> {
    return Number(yield* this.current(call))
  }

  update(call: Call): Outcome<boolean> {
    return this.#records.put(call.txn!, this.#positioned(), call.value, Rule.IfPresent)
  }

  delete(call: Call): Outcome<boolean> {
    return this.#records.delete(call.txn!, this.#positioned())
  }

  #get(call: Call): Steps<boolean> {
    return perform(() => this.#records.get(call.txn, call.key, call.forUpdate, call.value))
  }

  #positioned(): Bytes {
    if (!this.#position) throw invalid('the cursor has no position yet. Move it to a record first.')
    return this.#position
  }

  *#moveTo(call: Call, span: Span): Steps<boolean> {
    const batch = this.#batch
    yield* this.#records.fill(this.#records.readingOf(call.txn, call.forUpdate), span, batch, 1)
    if (batch.count === 0) return false
    this.#position = batch.key(0)
    call.key.assign(this.#position)
    call.value.length = 0
    call.value.append(batch.bytes.view, batch.offsets[1], batch.offsets[2] - batch.offsets[1])
    return true
  }
}
