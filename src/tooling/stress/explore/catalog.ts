import type { Backend, BackendDatabase, BackendSequences } from '../../../api/backend.js'
import { asIs } from '../../../api/backend.js'
import type { DatabaseOptions, IndexDefinition } from '../../../api/types/index.js'
import { isSameDefinition } from '../../../common/options/index-definition.js'
import type { Descriptor, IndexDescriptor } from '../../../storage/records/descriptor.js'
import { overriding } from '../trace/overriding.js'

/** A hash database's order of keys must be the same when a failure is replayed. */
const HASH_SEED = 1

interface Kept {
  readonly descriptor: Descriptor
  readonly creation: string
  readonly backend: BackendDatabase
  indexes: IndexDescriptor[]
  /** The indexes that this order has created. Undefined until it has created the database. */
  visible: Set<string> | undefined
  /** Emptying it would not make it as new. */
  isSpent: boolean
}

/**
 * Gives each order an environment that looks new. Creating a database costs more than a whole order, so those of
 * earlier orders are emptied and kept, hidden until they are created again.
 */
export class ReusedCatalog {
  /** While it is false, an index that is created counts as a task's, which the next order must not find. */
  isInSetup = true
  readonly #owner: Backend
  readonly #kept = new Map<string, Kept>()
  readonly #sequences = new Map<string, number>()
  /** The databases that this order's `setup` has created. */
  readonly #setUp = new Set<string>()
  readonly #consumers = new Set<string>()
  /** Something was removed or renamed, so what is kept no longer says what exists. */
  #isStale = false

  constructor(owner: Backend) {
    this.#owner = owner
  }

  /** For when no handle of the last order is open. */
  async reset(): Promise<void> {
    const owner = this.#owner
    if (this.#isStale) {
      for (const name of await owner.listDatabases()) await owner.removeDatabase((await owner.findDatabase(name))!)
      this.#kept.clear()
    }
    for (const kept of [...this.#kept.values()]) {
      if (kept.isSpent) await this.#remove(kept)
      else if (kept.visible) kept.backend.operation('truncate', asIs).runSync(undefined, owner.scope.takeCall())
      kept.visible = undefined
    }
    for (const name of this.#consumers) await owner.feeds.removeConsumer(name)
    this.#consumers.clear()
    this.#sequences.clear()
    this.#setUp.clear()
    this.#isStale = false
    this.isInSetup = true
  }

  /** The members of an order's backend that go through this catalog. */
  membersFor(backend: Backend): Partial<Backend> {
    const sequences = this.#sequenceStore()
    const changed = async <T>(change: () => Promise<T>): Promise<T> => {
      if (!this.#isStale) for (const kept of [...this.#kept.values()]) if (!kept.visible) await this.#remove(kept)
      this.#isStale = true
      return change()
    }
    return {
      findDatabase: (name, creation) => this.#find(name, creation),
      listDatabases: async () =>
        this.#isStale
          ? backend.listDatabases()
          : [...this.#kept].flatMap(([name, { visible }]) => (visible ? [name] : [])).sort(),
      removeDatabase: (descriptor) => changed(() => backend.removeDatabase(descriptor)),
      renameDatabase: (descriptor, name) => changed(() => backend.renameDatabase(descriptor, name)),
      database: (descriptor, readOnly) => this.#database(backend.database(descriptor, readOnly), descriptor),
      findSequences: async () => sequences,
      createSequences: async () => sequences,
      feeds: overriding(backend.feeds, {
        open: (request, ...rest) => {
          if (request.consumer !== undefined) this.#consumers.add(request.consumer)
          return backend.feeds.open(request, ...rest)
        },
        turn: (descriptor, isOn) => {
          const kept = this.#kept.get(descriptor.name)
          if (kept && !this.isInSetup) kept.isSpent = true
          return backend.feeds.turn(descriptor, isOn)
        },
      }),
    }
  }

  /** Whether writes of different records can meet in an index of the database. */
  hasUniqueIndex({ name }: Descriptor): boolean {
    return this.#isStale || this.#kept.get(name)?.indexes.some(({ index }) => index.definition.unique) !== false
  }

  hasIndex({ name }: Descriptor): boolean {
    return this.#isStale || this.#kept.get(name)?.indexes.length !== 0
  }

  wasSetUp(name: string): boolean {
    return !this.#isStale && this.#setUp.has(name)
  }

  async #find(name: string, given: DatabaseOptions | undefined): Promise<Descriptor | undefined> {
    const options = given?.type === 'hash' ? { ...given, hashSeed: HASH_SEED } : given
    if (this.#isStale) return this.#owner.findDatabase(name, options)
    let kept = this.#kept.get(name)
    if (kept?.visible || !options) return kept?.visible && kept.descriptor
    const creation = JSON.stringify(options)
    if (kept?.creation !== creation) {
      if (kept) await this.#remove(kept)
      const descriptor = (await this.#owner.findDatabase(name, options))!
      // Record numbers are not used again, even in a database that has been emptied.
      const isSpent = descriptor.type === 'queue' || descriptor.type === 'recno'
      const backend = this.#owner.database(descriptor, false)
      kept = this.#kept.get(name) ?? { descriptor, creation, backend, indexes: [], visible: undefined, isSpent }
      this.#kept.set(name, kept)
    }
    kept.visible ??= new Set()
    if (this.isInSetup) this.#setUp.add(name)
    return kept.descriptor
  }

  #database(database: BackendDatabase, descriptor: Descriptor): BackendDatabase {
    const kept = this.#kept.get(descriptor.name)
    if (!kept || kept.descriptor !== descriptor) return database
    const listIndexesSync = (): IndexDescriptor[] => kept.indexes.filter(({ name }) => kept.visible?.has(name))
    const mustBuild = (name: string, definition: IndexDefinition): boolean => {
      const old = kept.indexes.find((index) => index.name === name)
      if (old && isSameDefinition(old.index.definition, definition)) return false
      kept.isSpent ||= !this.isInSetup
      return true
    }
    const forget = (index: IndexDescriptor): void => {
      kept.indexes = kept.indexes.filter(({ name }) => name !== index.name)
    }
    return overriding(database, {
      listIndexes: async () => listIndexesSync(),
      listIndexesSync,
      createIndex: async (name, definition) => {
        if (mustBuild(name, definition)) {
          await database.createIndex(name, definition)
          kept.indexes = await database.listIndexes()
        }
        kept.visible?.add(name)
      },
      createIndexSync: (name, definition) => {
        if (mustBuild(name, definition)) {
          database.createIndexSync(name, definition)
          kept.indexes = database.listIndexesSync()
        }
        kept.visible?.add(name)
      },
      dropIndex: async (index) => {
        kept.isSpent = true
        await database.dropIndex(index)
        forget(index)
      },
      dropIndexSync: (index) => {
        kept.isSpent = true
        database.dropIndexSync(index)
        forget(index)
      },
    })
  }

  async #remove({ descriptor }: Kept): Promise<void> {
    this.#kept.delete(descriptor.name)
    await this.#owner.removeDatabase(descriptor)
  }

  /** A reservation belongs to no transaction and waits for none, so all that storing it would add is time. */
  #sequenceStore(): BackendSequences {
    const firsts = this.#sequences
    const reserveSync: BackendSequences['reserveSync'] = (name, count, atLeast) => {
      const first = Math.max(atLeast, firsts.get(name) ?? atLeast)
      const end = Math.min(first + count, Number.MAX_SAFE_INTEGER)
      firsts.set(name, end)
      return { first, end }
    }
    return {
      epoch: 1,
      peek: async (name) => firsts.get(name),
      peekSync: (name) => firsts.get(name),
      list: async () => new Map(firsts),
      reserve: async (...args) => reserveSync(...args),
      reserveSync,
    }
  }
}
