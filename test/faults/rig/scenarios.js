// Each scenario does the same for the same seed, however often its transactions have to run again.
import { putUntil } from '../../../dist/src/api/internals.js'
import { FED, followInto, MIRROR, SEQUENCE } from './history.js'

const SMALL_PAGES = { pageSize: 512 }

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index))
const text = (random, bytes) =>
  random(36 ** 4)
    .toString(36)
    .padEnd(5)
    .repeat(bytes)
    .slice(0, bytes)

/** Draws the changes now, and returns the work that makes them. */
function churn({ random }, db, count, { keys = 200, bytes = 60, deletes = 1 } = {}) {
  const changes = times(count, () => [random(keys), random(4) < deletes ? undefined : text(random, random(bytes))])
  return async (txn) => {
    for (const [key, value] of changes)
      await (value === undefined ? db.delete(key, { txn }) : db.put(key, value, { txn }))
  }
}

class Undone extends Error {}

/** Runs the work in a transaction that aborts. */
async function abort(env, work, options) {
  const doomed = async (txn) => {
    await work(txn)
    throw new Undone()
  }
  await env.transaction(doomed, options).catch((error) => error instanceof Undone || Promise.reject(error))
}

const abortAfterCheckpoint = (env, work) => abort(env, (txn) => work(txn).then(() => env.checkpoint()))

async function splitsAndMerges(run) {
  const db = await run.create('tree', SMALL_PAGES)
  for (const deletes of [0, 4, 1]) {
    for (let round = 0; round < 5; round++) await run.commit(churn(run, db, deletes === 4 ? 120 : 40, { deletes }))
    await run.env.checkpoint()
  }
}

async function bigValues(run) {
  const db = await run.create('big', { pageSize: 1024 })
  for (let round = 0; round < 6; round++) {
    await run.commit(churn(run, db, 2, { keys: 3, bytes: 20_000 }))
    if (round % 3 === 1) await abort(run.env, churn(run, db, 2, { keys: 3, bytes: 10_000 }))
    if (round % 3 === 2) await run.env.checkpoint()
  }
}

async function nested(run) {
  const { env } = run
  const db = await run.create('family', SMALL_PAGES)
  for (let round = 0; round < 8; round++) {
    const [own, kept, undone, grandchild] = times(4, () => churn(run, db, 10, { keys: 60 }))
    await run.commit(async (parent) => {
      await own(parent)
      await env.transaction(kept, { parent })
      const doomed = async (child) => {
        await undone(child)
        await env.transaction(grandchild, { parent: child })
        if (round % 4 === 1) await env.checkpoint()
      }
      await abort(env, doomed, { parent })
    })
  }
}

/** Transactions that are open, and that abort, while others commit and checkpoints write their pages. */
async function aborts(run) {
  const { env } = run
  const [db, other] = [await run.create('loser', SMALL_PAGES), await run.create('winner', SMALL_PAGES)]
  for (let round = 0; round < 4; round++) {
    await run.commit(churn(run, db, 40, { deletes: 0 }))
    const txn = env.begin()
    await churn(run, db, 150, { deletes: 2 })(txn)
    await run.commit(churn(run, other, 5))
    if (round % 2 === 0) await env.checkpoint()
    await Promise.all([txn.abort(), run.commit(churn(run, other, 5))])
  }
}

async function prepared(run) {
  const db = await run.create('prepared', SMALL_PAGES)
  const other = await run.create('other')
  const lasting = await run.prepare(db, 'lasting')
  for (const [round, outcome] of ['commit', 'abort', 'abort', 'commit'].entries()) {
    const resolve = await run.prepare(db, `xid ${round}`)
    await run.commit(churn(run, other, 20, { bytes: 2000, keys: 10 }))
    if (round % 2 === 1) await run.env.checkpoint()
    await resolve(outcome)
  }
  await lasting('commit')
}

/** Sixteen of these pages fill the cache, so pages of open transactions are written out. */
async function eviction(run) {
  const db = await run.create('wide', { pageSize: 65536 })
  await run.commit(churn(run, db, 70, { keys: 100, bytes: 20_000, deletes: 0 }))
  await abort(run.env, churn(run, db, 30, { keys: 100, bytes: 20_000 }))
  await run.commit(churn(run, db, 20, { keys: 100, bytes: 20_000 }))
}

// Recovery runs with the usual size, so this also changes the size of log files between runs.
eviction.options = { logFileSize: 512 * 1024 }

/** Also commits that do not wait for the disk, which may be lost, but only whole and last first. */
async function logFiles(run) {
  const db = await run.create('busy')
  for (let round = 0; round < 24; round++) {
    const durability = ['sync', 'write', 'none'][run.random(3)]
    await run.commit(churn(run, db, 8, { keys: 8, bytes: 2500, deletes: 0 }), durability)
    if (round % 8 === 7) await run.env.checkpoint()
  }
}

/** A new database takes the place, and after a reopen even the file name, of the one removed before it. */
async function catalog(run) {
  for (let round = 0; round < 3; round++) {
    const db = await run.create(`database ${round % 2}`, { pageSize: 512 << round })
    await run.commit(churn(run, db, 30))
    if (round === 1) await run.step(() => db.truncate())
    // The last one is removed before it has a file.
    if (round < 2) await run.env.checkpoint()
    await run.step(() => run.env.removeDatabase(db.name))
  }
}

/** Short, for the tests that run it once for each fault. No step of it does the same harm twice unnoticed. */
/** The commits around it are not synced, so only the sequence's own syncs can keep its numbers. */
async function sequence(run) {
  const db = await run.create('orders', SMALL_PAGES)
  const numbers = await run.env.openSequence(SEQUENCE, { cache: 3 })
  for (let round = 0; round < 10; round++) {
    run.lastNumber = await numbers.next()
    await run.commit(churn(run, db, 3), 'none')
    if (round === 5) await run.env.checkpoint()
  }
}
sequence.options = { durability: 'none' }

async function littleOfEverything(run) {
  const { env } = run
  const db = await run.create('prepared', SMALL_PAGES)
  const count = async (txn) => db.put('count', ((await db.get('count', { txn })) ?? 0) + 1, { txn })
  await run.commit(churn(run, db, 12, { deletes: 0 }))
  await run.step(() => db.put('once', text(run.random, 600), { noOverwrite: true }))
  const [commit, abortIt] = [await run.prepare(db, 'kept'), await run.prepare(db, 'dropped')]
  await run.commit((parent) => env.transaction(count, { parent }))
  await env.checkpoint()
  await commit('commit')
  await abortIt('abort')
  await abort(env, churn(run, db, 4))
  await run.commit(count, 'none')
  await run.create('removed')
  await run.step(() => env.removeDatabase('removed'))
}

/** Hash buckets split, duplicates spread over pages, and counts follow inserts and deletes. */
const keyedKind = (options, keys) => async (run) => {
  const db = await run.create('kind', { ...SMALL_PAGES, ...options })
  const change = (count, deletes) => {
    const changes = times(count, () => [
      run.random(keys),
      run.random(8) < deletes,
      text(run.random, 5 + run.random(run.random(12) ? 50 : 700)),
    ])
    return async (txn) => {
      for (const [key, deletes, value] of changes) {
        await (deletes
          ? db.delete(key, { txn })
          : db.put(key, value.slice(0, options.duplicates === 'sorted' ? 40 : undefined), { txn }))
      }
    }
  }
  for (let round = 0; round < 6; round++) {
    await run.commit(change(25, round < 4 ? 1 : 7))
    if (round % 3 === 1) await abortAfterCheckpoint(run.env, change(25, 2))
  }
}

const numberedKind = (options) => async (run) => {
  const db = await run.create('kind', { ...SMALL_PAGES, ...options })
  const change = (appends, removals) => {
    const values = times(appends, () => text(run.random, run.random(80)))
    const numbers = times(removals, () => 1 + run.random(20))
    return async (txn) => {
      for (const value of values) await db.append(value, { txn })
      for (const number of numbers) await (db.type === 'queue' ? db.consume({ txn }) : db.delete(number, { txn }))
    }
  }
  for (let round = 0; round < 6; round++) {
    await run.commit(round < 3 ? change(30, 5) : change(3, 25))
    if (round % 3 === 1) await abortAfterCheckpoint(run.env, change(10, 10))
  }
}

/** A build that ends, one that fails and a drop, among writes whose records expire never, at once or much later. */
async function indexes(run) {
  const db = await run.create('indexed', { ...SMALL_PAGES, expiry: true })
  const change = (count) => {
    const changes = times(count, () => [run.random(16), run.random(5), text(run.random, run.random(60))])
    return async (txn) => {
      for (const [key, choice, note] of changes) {
        const value = { id: `${key}:${note}`, tags: [choice, note], group: key % 2 }
        await (choice === 0 ? db.delete(key, { txn }) : putUntil(db, key, value, { txn }, [0, 1, 1e13][choice % 3]))
      }
    }
  }
  await run.commit(change(14))
  await run.step(() => db.createIndex('tags', { key: 'tags', multiEntry: true }))
  await abort(run.env, change(4))
  const unlessTaken = (error) => error.code === 'DB_KEYEXIST' || Promise.reject(error)
  await run.step(() => db.createIndex('group', { key: 'group', unique: true }).catch(unlessTaken))
  await run.step(() => db.createIndex('id', { key: 'id', unique: true }))
  await run.commit(change(6))
  await run.step(() => db.dropIndex('tags'))
  await run.commit(change(3))
}

/** Packs and moves the pages of two kinds, roots among them, around an unfinished transaction. */
async function compaction(run) {
  const { env } = run
  for (const type of ['btree', 'hash']) {
    const db = await run.create(type, { ...SMALL_PAGES, type })
    await run.commit(churn(run, db, 150, { deletes: 0 }))
    await run.commit(churn(run, db, 2, { bytes: 1500, deletes: 0 }))
    await run.commit(churn(run, db, 300, { deletes: 4 }))
    await env.checkpoint()
    await abort(env, (txn) => churn(run, db, 5)(txn).then(() => db.compact()))
    await run.step(() => env.renameDatabase(type, `compacted ${type}`))
    await run.commit(churn(run, db, 10))
  }
}

/** A consumer keeps a mirror. What the feed has given must outlast a power cut, whatever its commit's durability. */
async function changeFeed(run) {
  const { env } = run
  const db = await run.create(FED, { ...SMALL_PAGES, changeFeed: true })
  const mirror = await run.create(MIRROR, SMALL_PAGES)
  await followInto(mirror, env, await env.position())
  for (const [round, durability] of ['none', 'write', 'sync', 'none'].entries()) {
    await (round === 2 ? abortAfterCheckpoint : abort)(env, churn(run, db, 3, { keys: 10 }))
    await run.commit(churn(run, db, 8, { keys: 10, bytes: round === 1 ? 1500 : 60 }), durability)
    await followInto(mirror, env, await env.position(), (work) => {
      run.durable = run.begun
      return run.commit(work, durability)
    })
  }
}

export const SCENARIOS = {
  littleOfEverything,
  splitsAndMerges,
  bigValues,
  nested,
  aborts,
  prepared,
  eviction,
  logFiles,
  catalog,
  changeFeed,
  compaction,
  sequence,
  indexes,
  hash: keyedKind({ type: 'hash' }, 150),
  hashOfDuplicates: keyedKind({ type: 'hash', duplicates: 'unsorted' }, 12),
  sortedDuplicates: keyedKind({ duplicates: 'sorted' }, 6),
  recordNumbers: keyedKind({ recordNumbers: true }, 150),
  recno: numberedKind({ type: 'recno' }),
  renumberedRecno: numberedKind({ type: 'recno', renumber: true }),
  queue: numberedKind({ type: 'queue', extentSize: 2 }),
}
