import { Bytes } from '../../common/bytes.js'
import { corrupt } from '../../common/errors.js'
import { quote } from '../../common/printable.js'
import { Counter } from '../../runtime/memory/control-layout.js'
import { perform, Procedure, type Steps } from '../../runtime/memory/wait.js'
import { Call } from '../../storage/records/call.js'
import type { Descriptor } from '../../storage/records/descriptor.js'
import type { BackendSequences, NumberBlock, Operation } from '../backend.js'
import { HandleScope } from '../handle-scope.js'
import { EntryScan } from '../range-scan.js'
import { drain } from '../range.js'
import { RecordCodec } from '../record-codec.js'
import { scanRequest } from '../readable.js'
import { LocalDatabase } from './database.js'
import { EngineClient } from './engine-client.js'
import { LoneWrites } from './lone-write.js'
import { Effect } from './operation.js'

/** The database of sequences. A record is a name, and in decimal the first number that nobody has reserved. */
export const SEQUENCE_OPTIONS = { type: 'btree', keyEncoding: 'utf8', valueEncoding: 'utf8' } as const

function parse(name: string, text: string): number {
  if (/^-?\d+$/.test(text) && Number.isSafeInteger(Number(text))) return Number(text)
  throw corrupt(`the sequence ${quote(name)} holds ${quote(text)}, which is not a whole number`)
}

function callFor(name: string): Call {
  const call = new Call()
  call.key.assign(Bytes.from(Buffer.from(name)))
  return call
}

export class LocalSequences implements BackendSequences {
  private readonly client: EngineClient
  private readonly database: LocalDatabase

  constructor(client: EngineClient, descriptor: Descriptor) {
    // Numbers leave the database, so a reservation is synced whatever the handle's durability. It also has a queue of
    // its own, since the handle's other writes may all be waiting for the transaction that wants the number.
    const { lockTimeoutMs } = client.scope.defaults
    const scope = new HandleScope(client.scope.environment, { durability: 'sync', lockTimeoutMs })
    const own = new EngineClient(client.membership, scope)
    // Nothing closes it, and it has no open transaction to end at a restart.
    own.detach()
    this.client = client
    this.database = new LocalDatabase(client, new LoneWrites(own), descriptor, false)
  }

  get epoch(): number {
    return this.client.engine.thread.state
  }

  peek(name: string): Promise<number | undefined> {
    return this.peeking(name).run(undefined, callFor(name))
  }

  peekSync(name: string): number | undefined {
    return this.peeking(name).runSync(undefined, callFor(name))
  }

  async list(): Promise<Map<string, number>> {
    const codec = new RecordCodec(this.database.descriptor, false)
    const scan = new EntryScan(this.database.scan(undefined, scanRequest(codec, {}, false)), codec.keys, codec.values)
    const sequences = new Map<string, number>()
    await drain(scan, ({ key, value }) => sequences.set(key as string, parse(key as string, value as string)))
    return sequences
  }

  reserve(name: string, count: number, atLeast: number): Promise<NumberBlock> {
    return this.reservation(name, count, atLeast).run(undefined, callFor(name))
  }

  reserveSync(name: string, count: number, atLeast: number): NumberBlock {
    return this.reservation(name, count, atLeast).runSync(undefined, callFor(name))
  }

  private reservation(name: string, count: number, atLeast: number): Operation<NumberBlock> {
    const { method } = this.database
    const { features, thread } = this.client.engine
    function* advance(call: Call): Steps<NumberBlock> {
      yield* perform(() => features.require('sequences'))
      call.forUpdate = true
      const isFound = yield* perform(() => method.get(call))
      const first = isFound ? Math.max(atLeast, parse(name, call.value.content().toString())) : atLeast
      const end = Math.min(first + count, Number.MAX_SAFE_INTEGER)
      call.value.assign(Bytes.from(Buffer.from(String(end))))
      yield* perform(() => method.put(call))
      return { first, end }
    }
    const counted = (block: NumberBlock): NumberBlock => {
      if (block.end > block.first) thread.counters[Counter.SequenceBlocks]++
      return block
    }
    return this.database.operationOf(Effect.Writes, (call) => new Procedure(advance(call)), counted)
  }

  private peeking(name: string): Operation<number | undefined> {
    return this.database.operation('get', (isFound, { value }) =>
      isFound ? parse(name, value.content().toString()) : undefined,
    )
  }
}
