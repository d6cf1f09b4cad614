import { codeOf } from '../../common/errors.js'
import type { Database, Environment, Transaction } from '../../api/types/index.js'
import type { Encoded } from './reader.js'

export type Change = { type: 'put'; key: Encoded; value: Encoded } | { type: 'del'; key: Encoded }

interface Write {
  /** A missing value means a delete. */
  changes: Array<[key: Buffer, value: Buffer | undefined]>
  sync: boolean
  resolve: () => void
  reject: (error: unknown) => void
}

/** Work that shares no transaction with the writes around it. It never rejects. */
type Turn = () => Promise<void>

/** Well short of where a transaction would lock the whole database. A single write may be larger. */
const MAX_GROUP_CHANGES = 1000

/**
 * Applies writes in the order of their calls, each atomically. Those that arrive during a commit share the next
 * transaction, so any number may be pending, and they never deadlock with each other.
 */
export class Writer {
  readonly #env: Environment
  readonly #database: Database<Buffer, Buffer>
  #waiting: Array<Write | Turn> = []
  #isWriting = false

  constructor(env: Environment, database: Database<Buffer, Buffer>) {
    this.#env = env
    this.#database = database
  }

  /** Copies the bytes, so the caller may reuse them at once. */
  write(changes: Change[], sync: boolean): Promise<void> {
    return new Promise((resolve, reject) => {
      const copies: Write['changes'] = changes.map((change) => [
        Buffer.from(change.key),
        change.type === 'put' ? Buffer.from(change.value) : undefined,
      ])
      this.#enqueue({ changes: copies, sync, resolve, reject })
    })
  }

  /** Starts to read `batches` once the earlier writes have committed. Later writes wait for the last batch. */
  deleteInTurn(batches: AsyncIterable<Buffer[]>, sync: boolean): Promise<void> {
    return new Promise((resolve, reject) => this.#enqueue(() => this.#delete(batches, sync).then(resolve, reject)))
  }

  async #delete(batches: AsyncIterable<Buffer[]>, sync: boolean): Promise<void> {
    for await (const keys of batches) {
      const changes: Write['changes'] = keys.map((key) => [key, undefined])
      await new Promise<void>((resolve, reject) => void this.#commit([{ changes, sync, resolve, reject }]))
    }
  }

  #enqueue(work: Write | Turn): void {
    this.#waiting.push(work)
    if (!this.#isWriting) void this.#drain()
  }

  async #drain(): Promise<void> {
    this.#isWriting = true
    while (this.#waiting.length > 0) {
      const writes = this.#waiting
      this.#waiting = []
      for (const group of groupsOf(writes)) await (Array.isArray(group) ? this.#commit(group) : group())
    }
    this.#isWriting = false
  }

  async #commit(group: Write[]): Promise<void> {
    const durability = group.some(({ sync }) => sync) ? 'sync' : undefined
    try {
      await this.#env.transaction((txn) => this.#apply(group, txn), { durability })
      for (const { resolve } of group) resolve()
    } catch (error) {
      // If one write has a key that is too long, or takes too many locks, the others of its group must not fail with
      // it.
      const isOnesFault = group.length > 1 && (codeOf(error) === 'EINVAL' || codeOf(error) === 'ENOMEM')
      if (isOnesFault) for (const write of group) await this.#commit([write])
      else for (const { reject } of group) reject(error)
    }
  }

  async #apply(group: Write[], txn: Transaction): Promise<void> {
    const options = { txn }
    for (const { changes } of group) {
      for (const [key, value] of changes) {
        await (value ? this.#database.put(key, value, options) : this.#database.delete(key, options))
      }
    }
  }
}

function* groupsOf(writes: Array<Write | Turn>): Generator<Write[] | Turn> {
  let group: Write[] = []
  let changes = 0
  for (const write of writes) {
    const isTurn = typeof write === 'function'
    if (group.length > 0 && (isTurn || changes + write.changes.length > MAX_GROUP_CHANGES)) {
      yield group
      group = []
      changes = 0
    }
    if (isTurn) {
      yield write
    } else {
      group.push(write)
      changes += write.changes.length
    }
  }
  if (group.length > 0) yield group
}
