import type { BackendConsumer, BackendDatabase, BackendIndex, BackendTransaction } from '../../../api/backend.js'
import type { BackendValueReader, BackendValueWriter, CursorResults, DatabaseResults } from '../../../api/backend.js'
import type { Finish, Operation, Operations } from '../../../api/backend.js'
import { Increment, type ValueEdit } from '../../../api/edits.js'
import { RecordCodec } from '../../../api/record-codec.js'
import { Bytes } from '../../../common/bytes.js'
import type { Call } from '../../../storage/records/call.js'
import type { Descriptor } from '../../../storage/records/descriptor.js'
import { overriding } from './overriding.js'
import { splitIndexEntry, TracedSource } from './traced-ranges.js'
import { tracedOf } from './traced-transactions.js'
import { intervalOfKey, NO_KEYS, storedOf, type CallKind, type CallRecord } from './tracer.js'
import type { Interval, Stored, TracedCall, TracedDatabase, Tracer } from './tracer.js'

const KEPT_VALUES = 4
const KEPT_VALUE_BYTES = 512
const KEPT_INDEXED_VALUE_BYTES = 64 * 1024

const WRITES = new Set<keyof DatabaseResults>(['put', 'edit', 'delete', 'append', 'truncate'])
const KEYED = new Set<keyof DatabaseResults>(['get', 'has', 'expiryOf', 'put', 'edit', 'delete'])

export function tracedDatabase(database: BackendDatabase, descriptor: Descriptor, tracer: Tracer): BackendDatabase {
  const codec = new RecordCodec(descriptor, false)
  const listIndexes: TracedDatabase['listIndexes'] = async () =>
    Object.fromEntries((await database.listIndexes()).map(({ name, index }) => [name, index.definition]))
  const source = new DatabaseSource(tracer, { descriptor, codec, isReadByIndex: false, listIndexes })
  const schema = <R>(kind: CallKind, name: string, start: () => Promise<R>, index?: string): Promise<R> =>
    tracer.run({ kind, record: Object.assign(source.record(name), { index }) }, start)
  const schemaSync = <R>(kind: CallKind, name: string, start: () => R, index?: string): R =>
    tracer.runSync({ kind, record: Object.assign(source.record(name), { index }) }, start)
  return overriding(database, {
    ...source.rangesOf(database),
    operation: source.operationsOf(database),
    cursor: () => {
      const cursor = database.cursor()
      return overriding(cursor, source.cursorOf(cursor))
    },
    getMany: (keys, finish) => source.gettingMany(database, keys, finish),
    deleteRange: (request) => source.counting('write', 'deleteRange', request, database.deleteRange(request)),
    openValue: (txn, call) => source.openValue(database, txn, call),
    valueWriter: () => source.valueWriterOf(database.valueWriter()),
    consumer: (finish) => source.consumerOf(database, finish),
    index: (name) => source.indexOf(database.index(name), name),
    listIndexes: () => schema('open', 'listIndexes', () => database.listIndexes()),
    createIndex: (name, definition) =>
      schema('schema', 'createIndex', () => database.createIndex(name, definition), name),
    dropIndex: (index) => schema('schema', 'dropIndex', () => database.dropIndex(index), index.name),
    listIndexesSync: () => schemaSync('open', 'listIndexes', () => database.listIndexesSync()),
    createIndexSync: (name, definition) =>
      schemaSync('schema', 'createIndex', () => database.createIndexSync(name, definition), name),
    dropIndexSync: (index) => schemaSync('schema', 'dropIndex', () => database.dropIndexSync(index), index.name),
    compact: (...args) => schema('schema', 'compact', () => database.compact(...args)),
  })
}

class DatabaseSource extends TracedSource {
  operationsOf(database: BackendDatabase): BackendDatabase['operation'] {
    return (name, finish) =>
      this.operation((call) => {
        const isKeyed = KEYED.has(name)
        const shown = name !== 'edit' ? name : call.edit instanceof Increment ? 'increment' : 'update'
        const record = this.record(shown, isKeyed ? [storedOf(call.key)] : undefined)
        if (name === 'put' || name === 'append') record.value = this.#valueOf(call)
        const operation = database.operation(name, (result, call) => {
          this.#noteResult(record, name, result, call)
          return finish(result, call)
        })
        return [operation, { kind: WRITES.has(name) ? 'write' : 'read', record, isUnbounded: !isKeyed }]
      })
  }

  gettingMany<R>(
    database: BackendDatabase,
    keys: readonly Bytes[],
    finish: Finish<Array<Bytes | undefined>, R>,
  ): Operation<R> {
    return this.operation(() => {
      const record = this.record('getMany', keys.map(storedOf))
      const operation = database.getMany(keys, (values, call) => {
        record.values = values.slice(0, KEPT_VALUES).map((value) => (value ? this.#valueOf({ value }) : null))
        return finish(values, call)
      })
      return [operation, { kind: 'read', record }]
    })
  }

  cursorOf(cursor: Operations<CursorResults>): Operations<CursorResults> {
    let place: Stored | undefined
    return {
      operation: (name, finish) =>
        this.operation((call) => {
          const kind = name === 'update' || name === 'delete' ? 'write' : 'read'
          const wanted = name === 'find' || name === 'findPair' || name === 'seek' ? storedOf(call.key) : undefined
          const record = this.record(`cursor.${name === 'findPair' ? 'find' : name}`)
          if (name === 'update') record.value = this.#valueOf(call)
          const operation = cursor.operation(name, (result, call) => {
            const found = kind === 'read' && result === true ? this.#foundKey(call) : undefined
            if (this.database.descriptor.type !== 'hash') record.covered = passedBy(name, wanted ?? place, found)
            if (found !== undefined) [place, record.value] = [found, this.#valueOf(call)]
            const key = kind === 'write' || name === 'count' ? place : (found ?? wanted)
            if (key !== undefined) record.keys = [key]
            record.result = result
            record.hasWritten = kind === 'write' && result === true
            return finish(result, call)
          })
          return [operation, { kind, record, isUnbounded: true }]
        }),
    }
  }

  indexOf(index: BackendIndex, indexName: string): BackendIndex {
    const source = new TracedSource(this.tracer, this.database, indexName)
    this.database.isReadByIndex = true
    return overriding(index, {
      ...source.rangesOf(index),
      operation: (name, finish) =>
        source.operation((call) => {
          const record = source.record(name, undefined, intervalOfKey(storedOf(call.key)))
          const operation = index.operation(name, (found, call) => {
            record.result = found
            if (found) record.covered = NO_KEYS
            if (found && name === 'get') record.keys = [splitIndexEntry(call.key.buffer, 0, call.key.length)[1]]
            return finish(found, call)
          })
          return [operation, { kind: 'read', record }]
        }),
    })
  }

  consumerOf<R>(database: BackendDatabase, finish: Finish<boolean, R | undefined>): BackendConsumer<R> {
    // One consumer serves all calls, so what it finds gets back to its call with the result.
    const consumer = database.consumer((found, call) => {
      if (!found) return undefined
      const noted = { keys: [storedOf(call.key)], value: this.#valueOf(call), hasWritten: true, result: true }
      return { noted, entry: finish(found, call) }
    })
    const planned = (txn: BackendTransaction | undefined) => {
      const call = this.#call('write', this.record('consume'), txn, true)
      const note = (found: ReturnType<typeof consumer.consumeSync>): R | undefined => {
        Object.assign(call.record, found?.noted ?? { result: false })
        return found?.entry
      }
      return { call, note }
    }
    return {
      consume: (txn, options) => {
        const { call, note } = planned(txn)
        return this.tracer.run(call, () => consumer.consume(txn, options).then(note))
      },
      consumeSync: (txn, options) => {
        const { call, note } = planned(txn)
        return this.tracer.runSync(call, () => note(consumer.consumeSync(txn, options)))
      },
    }
  }

  openValue(
    database: BackendDatabase,
    txn: BackendTransaction | undefined,
    call: Call,
  ): Promise<BackendValueReader | undefined> {
    const record = this.record('getStream', [storedOf(call.key)])
    const traced = { ...this.#call('read', record, txn), forUpdate: call.forUpdate }
    return this.tracer.run(traced, async () => {
      const reader = await database.openValue(txn, call)
      record.value = reader?.length
      record.result = reader !== undefined
      const read: BackendValueReader['read'] = (start, stop) =>
        this.tracer.run({ ...traced, kind: 'fetch' }, () => reader!.read(start, stop))
      return reader && overriding(reader, { read })
    })
  }

  valueWriterOf(writer: BackendValueWriter): BackendValueWriter {
    let record: CallRecord | undefined
    const write = <R>(txn: BackendTransaction, call: Call, start: () => Promise<R>): Promise<R> => {
      record ??= this.record('putStream', [storedOf(call.key)])
      record.value = Number(record.value ?? 0) + call.value.length
      return this.tracer.run(this.#call('write', record, txn), start)
    }
    return overriding(writer, {
      append: (txn, call) => write(txn, call, () => writer.append(txn, call)),
      finish: (txn, call) => write(txn, call, async () => (record!.hasWritten = await writer.finish(txn, call))),
    })
  }

  #call(kind: CallKind, record: CallRecord, txn: BackendTransaction | undefined, isUnbounded = false): TracedCall {
    return { kind, record, txn: tracedOf(txn), database: this.database, isUnbounded }
  }

  #noteResult(record: CallRecord, name: keyof DatabaseResults, result: unknown, call: Call): void {
    if (typeof result === 'object') return
    if (name === 'append') record.keys = [storedOf(this.database.codec.encodeKey(result, new Bytes()))]
    else if (name === 'getAt' && result) record.keys = [this.#foundKey(call)]
    if (name !== 'put' && name !== 'edit' && name !== 'append') record.result = result as boolean | number
    const hasValue = name === 'edit' ? result && (call.edit as ValueEdit).result() !== undefined : result === true
    if (hasValue && (name === 'get' || name === 'getAt' || name === 'edit')) record.value = this.#valueOf(call)
    record.hasWritten = WRITES.has(name) && Boolean(result)
  }

  #valueOf({ value }: Pick<Call, 'value'>): Stored | number {
    const limit = this.database.isReadByIndex ? KEPT_INDEXED_VALUE_BYTES : KEPT_VALUE_BYTES
    return value.length <= limit ? storedOf(value) : value.length
  }

  /** Without the suffix that tells duplicates apart. */
  #foundKey({ key }: Call): Stored {
    const { codec, descriptor } = this.database
    return storedOf(descriptor.duplicates ? codec.encodeKey(codec.decodeKey(key), new Bytes()) : key)
  }
}

/** The keys that a cursor has shown to be missing by moving from one to another, or to the end. */
function passedBy(move: keyof CursorResults, from: Stored | undefined, to: Stored | undefined): Interval | undefined {
  if (move === 'first') return { low: '', high: to }
  if (move === 'last') return { low: to ?? '' }
  if (move === 'seek') return { low: from!, high: to }
  if (move === 'next' || move === 'nextKey') return { low: from === undefined ? '' : `${from}\0`, high: to }
  return move === 'prev' || move === 'prevKey' ? { low: to ?? '', high: from } : undefined
}
