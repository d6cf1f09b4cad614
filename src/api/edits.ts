import { describeKey } from '../common/codecs/index.js'
import { invalid } from '../common/errors.js'
import { describeValue, quote } from '../common/printable.js'
import { Edited, type Call, type Edit } from '../storage/records/call.js'
import type { BackendTransaction } from './backend.js'
import type { OpenDatabase } from './open-database.js'
import { isThenable } from './promised.js'

/** An edit in the caller's terms. It may run several times, and what the last run gave or threw is what counts. */
export abstract class ValueEdit implements Edit {
  abstract readonly isCallers: boolean
  protected readonly database: OpenDatabase
  private value: unknown = undefined
  private failure: { error: unknown } | undefined = undefined

  constructor(database: OpenDatabase, call: string) {
    const { duplicates, name } = database.descriptor
    if (duplicates)
      throw invalid(`${call} needs one value for each key, and ${quote(name)} has duplicates. Use a cursor.`)
    this.database = database
  }

  run(found: boolean, call: Call): Edited {
    const { codec } = this.database
    this.failure = undefined
    try {
      this.value = this.change(found ? codec.decodeValue(call.value) : undefined, call)
      if (this.value === undefined) return Edited.Deleted
      codec.encodeRecord(this.value, call.value)
      return Edited.Replaced
    } catch (error) {
      this.failure = { error }
      return Edited.Unchanged
    }
  }

  /** For an edit that another process has run. */
  adopt(value: unknown): void {
    this.value = value
  }

  /** The new value. */
  result(): unknown {
    if (this.failure) throw this.failure.error
    return this.value
  }

  protected abstract change(old: unknown, call: Call): unknown
}

export class Update extends ValueEdit {
  readonly isCallers = true
  private readonly changeValue: (old: unknown) => unknown
  private readonly txn: BackendTransaction | undefined

  constructor(database: OpenDatabase, change: unknown, txn: BackendTransaction | undefined) {
    super(database, 'update')
    if (typeof change !== 'function') throw invalid(`update's change must be a function, not ${describeValue(change)}`)
    this.changeValue = change as (old: unknown) => unknown
    this.txn = txn
  }

  protected change(old: unknown): unknown {
    const { changeValue, txn } = this
    const phase = txn?.phase
    const value = changeValue(old)
    if (isThenable(value)) {
      value.then(undefined, () => undefined)
      throw invalid(
        "update's change returned a promise. To await in between, use get with forUpdate, and put, in a transaction.",
      )
    }
    if (txn?.phase !== phase)
      throw invalid(`update's change has ended transaction ${txn!.id}, so its value was not stored`)
    return value
  }
}

export class Increment extends ValueEdit {
  readonly isCallers = false
  readonly by: number

  constructor(database: OpenDatabase, by: unknown = 1) {
    super(database, 'increment')
    const { name, valueEncoding } = database.descriptor
    if (valueEncoding !== 'msgpack' && valueEncoding !== 'json') {
      throw invalid(
        `increment needs values that can be numbers, and those of ${quote(name)} are '${valueEncoding}'. Use update.`,
      )
    }
    if (!Number.isFinite(by)) throw invalid(`increment adds a finite number, not ${describeValue(by)}`)
    this.by = by as number
  }

  protected change(old: unknown = 0, call: Call): number {
    const { by } = this
    if (typeof old !== 'number')
      throw invalid(`${this.placeOf(call)} holds ${describeValue(old)}, and increment needs a number`)
    const sum = old + by
    const isRounded = Number.isSafeInteger(old) && Number.isSafeInteger(by) && !Number.isSafeInteger(sum)
    if (!isRounded && Number.isFinite(sum)) return sum
    throw invalid(
      `${this.placeOf(call)} holds ${old}, and a number cannot hold ${old} + ${by} exactly. Use update with a bigint.`,
    )
  }

  private placeOf(call: Call): string {
    const { codec, descriptor } = this.database
    return `${describeKey(codec.decodeKey(call.key))} in ${quote(descriptor.name)}`
  }
}
