import type {
  BackendConsumer,
  BackendCursor,
  BackendDatabase,
  BackendIndex,
  BackendScan,
  BackendTransaction,
  BackendValueReader,
  BackendValueWriter,
  DatabaseResults,
  Finish,
  Operation,
  ScanRequest,
} from '../../api/backend.js'
import type { CompactResult, IndexDefinition } from '../../api/types/index.js'
import type { Bytes } from '../../common/bytes.js'
import type { CompactionProgress } from '../../storage/methods/compaction.js'
import type { Call } from '../../storage/records/call.js'
import type { Descriptor, IndexDescriptor } from '../../storage/records/descriptor.js'
import { runsLocally, type Route } from './route.js'

const WRITES = new Set<string>(['put', 'edit', 'delete', 'append', 'truncate', 'update'])

/** One thing in its two forms, each made when it is first needed. */
class Both<T> {
  private readonly route: Route
  private readonly make: (isLocal: boolean) => T
  private local: T | undefined = undefined
  private remote: T | undefined = undefined

  constructor(route: Route, make: (isLocal: boolean) => T) {
    this.route = route
    this.make = make
  }

  for(txn: BackendTransaction | undefined, writes: boolean): T {
    return this.side(runsLocally(this.route, txn, writes))
  }

  side(isLocal: boolean): T {
    return isLocal ? (this.local ??= this.make(true)) : (this.remote ??= this.make(false))
  }

  map<U>(convert: (one: T) => U): Both<U> {
    return new Both(this.route, (isLocal) => convert(this.side(isLocal)))
  }
}

class RoutedOperation<R> implements Operation<R> {
  private readonly both: Both<Operation<R>>
  private readonly writes: boolean

  constructor(both: Both<Operation<R>>, writes: boolean) {
    this.both = both
    this.writes = writes
  }

  run(txn: BackendTransaction | undefined, call: Call): Promise<R> {
    return this.both.for(txn, this.writes).run(txn, call)
  }

  runSync(txn: BackendTransaction | undefined, call: Call): R {
    return this.both.for(txn, this.writes).runSync(txn, call)
  }
}

const routed = <T, R>(both: Both<T>, writes: boolean, operationOf: (one: T) => Operation<R>): Operation<R> =>
  new RoutedOperation(both.map(operationOf), writes)

/** A database whose calls go where the route says. */
export class RoutedDatabase implements BackendDatabase {
  private readonly both: Both<BackendDatabase>

  constructor(route: Route, descriptor: Descriptor, readOnly: boolean) {
    this.both = new Both(route, (isLocal) => (isLocal ? route.local! : route.remote).database(descriptor, readOnly))
    // It is known by its present name, which may change before its first call.
    this.both.for(undefined, false)
  }

  operation<Name extends keyof DatabaseResults, R>(name: Name, finish: Finish<DatabaseResults[Name], R>): Operation<R> {
    return routed(this.both, WRITES.has(name), (database) => database.operation(name, finish))
  }

  /** Its place goes with it from one side to the other. */
  cursor(): BackendCursor {
    const both = this.both.map((database) => database.cursor())
    let last = both.for(undefined, false)
    const cursorFor = (txn: BackendTransaction | undefined, name: string): BackendCursor => {
      const cursor = both.for(txn, WRITES.has(name))
      if (last !== cursor) cursor.place = last.place
      return (last = cursor)
    }
    return {
      get place() {
        return last.place
      },
      set place(place) {
        last.place = place
      },
      operation: (name, finish) => ({
        run: (txn, call) => cursorFor(txn, name).operation(name, finish).run(txn, call),
        runSync: (txn, call) => cursorFor(txn, name).operation(name, finish).runSync(txn, call),
      }),
    }
  }

  scan(txn: BackendTransaction | undefined, request: ScanRequest): BackendScan {
    return this.both.for(txn, false).scan(txn, request)
  }

  count(request: ScanRequest): Operation<number> {
    return routed(this.both, false, (database) => database.count(request))
  }

  getMany<R>(keys: readonly Bytes[], finish: Finish<Array<Bytes | undefined>, R>): Operation<R> {
    return routed(this.both, false, (database) => database.getMany(keys, finish))
  }

  deleteRange(request: ScanRequest): Operation<number> {
    return routed(this.both, true, (database) => database.deleteRange(request))
  }

  openValue(txn: BackendTransaction | undefined, call: Call): Promise<BackendValueReader | undefined> {
    return this.both.for(txn, false).openValue(txn, call)
  }

  valueWriter(): BackendValueWriter {
    const both = this.both.map((database) => database.valueWriter())
    return {
      chunkBytes: both.for(undefined, false).chunkBytes,
      append: (txn, call) => both.for(txn, true).append(txn, call),
      finish: (txn, call) => both.for(txn, true).finish(txn, call),
    }
  }

  consumer<R>(finish: Finish<boolean, R | undefined>): BackendConsumer<R> {
    const both = this.both.map((database) => database.consumer(finish))
    return {
      consume: (txn, options) => both.for(txn, true).consume(txn, options),
      consumeSync: (txn, options) => both.for(txn, true).consumeSync(txn, options),
    }
  }

  index(name: string): BackendIndex {
    const both = this.both.map((database) => database.index(name))
    return {
      operation: (call, finish) => routed(both, false, (index) => index.operation(call, finish)),
      scan: (txn, request) => both.for(txn, false).scan(txn, request),
      count: (request) => routed(both, false, (index) => index.count(request)),
    }
  }

  listIndexes(): Promise<IndexDescriptor[]> {
    return this.both.for(undefined, false).listIndexes()
  }

  listIndexesSync(): IndexDescriptor[] {
    return this.both.for(undefined, false).listIndexesSync()
  }

  createIndex(name: string, definition: IndexDefinition): Promise<void> {
    return this.both.for(undefined, true).createIndex(name, definition)
  }

  createIndexSync(name: string, definition: IndexDefinition): void {
    this.both.for(undefined, true).createIndexSync(name, definition)
  }

  dropIndex(index: IndexDescriptor): Promise<void> {
    return this.both.for(undefined, true).dropIndex(index)
  }

  dropIndexSync(index: IndexDescriptor): void {
    this.both.for(undefined, true).dropIndexSync(index)
  }

  compact(signal: AbortSignal | undefined, progress?: CompactionProgress): Promise<CompactResult> {
    return this.both.for(undefined, true).compact(signal, progress)
  }

  compactSync(): CompactResult {
    return this.both.for(undefined, true).compactSync()
  }
}
