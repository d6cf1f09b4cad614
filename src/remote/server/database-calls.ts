// Reads and writes of records. Keys and values are the parts of a request and of its answer, in their stored form.
import type { CursorResults, Finish, Operation } from '../../api/backend.js'
import { Increment } from '../../api/edits.js'
import { checkIndexable, checkIndexFor } from '../../api/index-schema.js'
import type { ActiveTxn } from '../../api/local/active-txn.js'
import { Bytes } from '../../common/bytes.js'
import { checkIndexName } from '../../common/options/index-definition.js'
import { MAX_TIMEOUT_MS } from '../../common/options/limits.js'
import { checkRecordNumber } from '../../storage/methods/record-number.js'
import { Expiry, type Call } from '../../storage/records/call.js'
import type { IndexDescriptor } from '../../storage/records/descriptor.js'
import { malformed, type Part } from '../frames.js'
import type { Request } from './connection.js'
import { ServedDatabase, type UsedDatabase } from './objects.js'
import type { Calls, ServedSession } from './session.js'

const CURSOR_MOVES = ['first', 'last', 'next', 'prev', 'current', 'nextDuplicate', 'nextKey', 'prevKey']
const CURSOR_SEARCHES = ['find', 'findPair', 'seek']

const lacks = (name: string): Error => malformed(`this database has no operation ${name.slice(0, 40)}`)
const recordOf = (found: unknown, call: Call): Part[] | undefined => (found ? [call.key, call.value] : undefined)

/** Outside a transaction there is no lock to keep, so `forUpdate` means nothing there. */
export const newCall = ({ handle }: UsedDatabase, active: ActiveTxn | undefined, forUpdate = false): Call =>
  handle.backend.scope.takeCall(forUpdate && active !== undefined)

export function checkExpiry({ descriptor }: UsedDatabase, expiresAt: number): number {
  if (expiresAt === Expiry.Never || (descriptor.expiry && expiresAt >= Expiry.Keep)) return expiresAt
  throw malformed('that record cannot expire then')
}

function runRead(request: Request, operation: Operation<void>, active: ActiveTxn | undefined, call: Call) {
  if (!active) request.markPlainRead()
  return operation.run(active, call)
}

export interface Write<T> {
  database: UsedDatabase
  active: ActiveTxn | undefined
  call: Call
  receipt: [lane: number, serial: number]
  operationOf: (finish: Finish<T, void>) => Operation<unknown>
  /** It may throw only if the write has changed nothing. */
  resultOf?: (result: unknown, call: Call) => number
}

/** The answer is the result as a number, which is what a receipt holds. */
export function runWrite<T>(session: ServedSession, request: Request, write: Write<T>): Promise<unknown> {
  const { database, active, resultOf = Number } = write
  const receipt = session.receiptOf(...write.receipt)
  const operation = write.operationOf((result, call) => request.answer(alone?.earlierResult ?? resultOf(result, call)))
  const alone = active ? undefined : session.writeAlone(database.handle, request, receipt, resultOf)
  return operation.run(active, write.call)
}

export const DATABASE_CALLS: Calls = {
  useDatabase(session, _, number, handle, descriptor, readOnly) {
    session.define(number, () => new ServedDatabase(session.handle(handle), descriptor, readOnly))
  },

  read(session, request, number, txn, name, forUpdate, recordNumber) {
    const database = session.database(number)
    const { local, descriptor } = database
    const active = session.activeFor(request, txn)
    const call = newCall(database, active, forUpdate)
    if (name === 'stat' || name === 'fastStat') {
      return local.operation(name, (stat) => request.answer(stat)).run(undefined, call)
    }
    let operation: Operation<void>
    if (name === 'getAt' && descriptor.recordNumbers) {
      call.recordNumber = checkRecordNumber(recordNumber)
      operation = local.operation(name, (found) => request.answer(found, recordOf(found, call)))
      return runRead(request, operation, active, call)
    }
    if (name === 'get') {
      operation = local.operation(name, (found) => request.answer(found, found ? [undefined, call.value] : undefined))
    } else if (name === 'has' || (name === 'expiryOf' && descriptor.expiry)) {
      operation = local.operation(name, (result) => request.answer(result))
    } else {
      throw lacks(name)
    }
    database.takeKey(request.part(0), call.key, false)
    return runRead(request, operation, active, call)
  },

  write(session, request, number, txn, name, noOverwrite, expiresAt, by, ...receipt) {
    const database = session.database(number)
    const { local, descriptor } = database
    const active = session.activeFor(request, txn)
    const call = newCall(database, active, name === 'increment')
    const isAppend = name === 'append' && (descriptor.type === 'recno' || descriptor.type === 'queue')
    if (!isAppend && name !== 'put' && name !== 'delete' && name !== 'truncate' && name !== 'increment')
      throw lacks(name)
    if (!isAppend && name !== 'truncate') database.takeKey(request.part(0), call.key, name !== 'delete')
    if (isAppend || name === 'put') database.takeValue(request.part(1), call.value)
    call.noOverwrite = noOverwrite
    call.expiresAt = checkExpiry(database, expiresAt)
    if (name !== 'increment') {
      const operationOf = (finish: Finish<unknown, void>) => local.operation(name as 'put', finish)
      return runWrite(session, request, { database, active, call, receipt, operationOf })
    }
    const edit = (call.edit = new Increment(database.decoding, by))
    call.forUpdate = true
    const operationOf = (finish: Finish<boolean, void>) => local.operation('edit', finish)
    const resultOf = (): number => edit.result() as number
    return runWrite(session, request, { database, active, call, receipt, operationOf, resultOf })
  },

  /** The server keeps nothing of a cursor. Its place is the third part, there and back. */
  cursor(session, request, number, txn, name, forUpdate, ...receipt) {
    const database = session.database(number)
    const active = session.activeFor(request, txn)
    const call = newCall(database, active, forUpdate)
    const cursor = database.local.cursor()
    const place = request.parts[2]
    if (place) cursor.place = database.checkPlace(Bytes.from(place))
    if (name === 'findPair') call.value.assign(Bytes.from(request.part(1)))
    if (name === 'update') database.takeValue(request.part(1), call.value)
    if (name === 'update' || name === 'delete') {
      const operationOf = (finish: Finish<boolean, void>) => cursor.operation(name, finish)
      return runWrite(session, request, { database, active, call, receipt, operationOf })
    }
    if (CURSOR_SEARCHES.includes(name)) database.takeKey(request.part(0), call.key, false)
    else if (name !== 'count' && !CURSOR_MOVES.includes(name)) throw lacks(name)
    const operation = cursor.operation(name as keyof CursorResults, (result) =>
      request.answer(result, result === true ? [call.key, call.value, cursor.place] : undefined),
    )
    return runRead(request, operation, active, call)
  },

  getMany(session, request, number, txn, forUpdate) {
    const database = session.database(number)
    const active = session.activeFor(request, txn)
    const keys = request.parts.map((_, index) => database.takeKey(request.part(index), new Bytes(), false))
    const operation = database.local.getMany(keys, (values) => request.answer(undefined, values))
    return runRead(request, operation, active, newCall(database, active, forUpdate))
  },

  readIndex(session, request, number, txn, index, forUpdate, wantsRecord) {
    const database = session.database(number)
    const active = session.activeFor(request, txn)
    const call = newCall(database, active, forUpdate)
    checkIndexable(database.descriptor)
    call.key.assign(database.checkBound(request.part(0), true))
    const operation = database.local
      .index(checkIndexName(index))
      .operation(wantsRecord ? 'get' : 'has', (found) => request.answer(found, recordOf(found && wantsRecord, call)))
    return runRead(request, operation, active, call)
  },

  /** Always in a transaction, so that a record is not lost with a client that dies before it has the answer. */
  consume(session, request, number, txn, wait, timeoutMs, hasSignal) {
    const database = session.database(number)
    const active = session.activeFor(request, txn)
    if (database.descriptor.type !== 'queue' || !active) throw lacks('consume')
    const signal = hasSignal ? request.cancellation() : undefined
    return database.consumer
      .consume(active, { wait, timeoutMs: timeoutMs && Math.min(timeoutMs, MAX_TIMEOUT_MS), signal })
      .then((record) => request.answer(record !== undefined, record))
  },

  listIndexes: (session, _, number) => session.database(number).local.listIndexes(),
  createIndex(session, _, number, name, given) {
    const { local, descriptor } = session.database(number)
    return local.createIndex(name, checkIndexFor(descriptor, name, given))
  },
  async dropIndex(session, _, number, given) {
    const { local, handle, descriptor } = session.database(number)
    const index = handle.descriptorLike(given)
    if (index?.index?.of === descriptor.fileId) await local.dropIndex(index as IndexDescriptor)
  },
  compact(session, request, number, hasSignal) {
    const { local, handle } = session.database(number)
    return handle.backend.scope.track(local.compact(hasSignal ? request.cancellation() : undefined))
  },
}
