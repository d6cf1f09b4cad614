import { Consumers, noSuchConsumer } from '../../engine/feed/consumers.js'
import { feedStartOf, switchFeed } from '../../engine/feed/feed-switch.js'
import { Finality } from '../../engine/feed/finality.js'
import { Procedure, repeatable, type Outcome } from '../../runtime/memory/wait.js'
import type { Descriptor } from '../../storage/records/descriptor.js'
import type { Txn } from '../../regions/txn/txn.js'
import { asIs, type BackendFeeds, type FeedRequest, type PlaceStore } from '../backend.js'
import type { ActiveTxn } from './active-txn.js'
import { LocalDatabase } from './database.js'
import type { EngineClient } from './engine-client.js'
import { LocalFeed, type FeedHost } from './feed.js'
import type { LoneWrites } from './lone-write.js'
import { Effect, LocalOperation } from './operation.js'
import { takeTurn } from './retry-history.js'
import { checkEpoch, type Step } from './txn-steps.js'

/** The change feeds of one environment handle. */
export class LocalFeeds implements BackendFeeds, FeedHost {
  readonly client: EngineClient
  readonly finality: Finality
  readonly consumers: Consumers
  readonly feeds = new Set<LocalFeed>()
  private readonly loneWrites: LoneWrites

  constructor(client: EngineClient, loneWrites: LoneWrites) {
    this.client = client
    this.finality = new Finality(client.engine)
    this.consumers = new Consumers(client.engine)
    this.loneWrites = loneWrites
  }

  position(): Promise<number> {
    const { client } = this
    return client.await(
      repeatable(() => new Procedure(this.finality.finalEnd())),
      client.interruptOf(undefined),
    )
  }

  async isOn(descriptor: Descriptor): Promise<boolean> {
    return this.client.engine.features.has('changeFeed') && (await this.startOf(descriptor)).start !== 0
  }

  async startOf(descriptor: Descriptor): Promise<{ start: number; treeId: number }> {
    const database = this.database(descriptor)
    const { records } = database.method.file
    const read = database.operationOf(Effect.Reads, () => feedStartOf(records), asIs)
    return { start: await read.run(undefined, this.client.scope.takeCall()), treeId: records.tree.id }
  }

  turn(descriptor: Descriptor, isOn: boolean): Promise<void> {
    const { engine, scope } = this.client
    const database = this.database(descriptor)
    const step: Step<void> = ({ txn }) => switchFeed(engine, txn!, database.method.file.records, isOn)
    return database.operationOf(Effect.Writes, step, asIs).run(undefined, scope.takeCall())
  }

  open(request: FeedRequest, storePlace?: PlaceStore): LocalFeed {
    const own: PlaceStore = (name, position, txn) => this.storePlace(name, position, txn as ActiveTxn | undefined)
    return new LocalFeed(this, request, storePlace ?? own)
  }

  storePlace(name: string, position: number, active: ActiveTxn | undefined): Promise<void> {
    return this.write(active, (txn) => {
      const place = this.consumers.placeOf(name, txn)
      if (place === undefined) throw noSuchConsumer(name)
      if (position > place) this.consumers.store(txn, name, position)
    })
  }

  removeConsumer(name: string): Promise<boolean> {
    return this.write(undefined, (txn) => this.consumers.remove(txn, name))
  }

  /** Runs a step in the transaction, or in one of its own. */
  write<T>(active: ActiveTxn | undefined, work: (txn: Txn) => Outcome<T>): Promise<T> {
    const { client } = this
    const { group, thread } = client.engine
    const step: Step<T> = ({ txn }) => {
      checkEpoch(txn, thread.epoch)
      if (txn!.awaitsTurn) takeTurn(client.engine, txn!)
      if (txn!.isReplica) group.refuseWrite()
      return work(txn!)
    }
    return new LocalOperation(client, this.loneWrites, Effect.Writes, step, asIs<T>).run(
      active,
      client.scope.takeCall(),
    )
  }

  closeAll(): void {
    for (const feed of this.feeds) feed.close()
  }

  private database(descriptor: Descriptor): LocalDatabase {
    return new LocalDatabase(this.client, this.loneWrites, descriptor, false)
  }
}
