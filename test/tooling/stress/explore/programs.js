// Random programs, and the outcomes that each search finds for them.
import { Order } from '../../../../dist/src/tooling/stress/explore/order.js'
import { signatureOf } from '../../../../dist/src/tooling/stress/explore/schedule.js'
import { Stage } from '../../../../dist/src/tooling/stress/explore/stage.js'
import { TaskContexts } from '../../../../dist/src/tooling/stress/explore/task.js'
import { seeded } from '../../../../dist/src/tooling/stress/random.js'

export { Reduction } from '../../../../dist/src/tooling/stress/explore/reduction.js'

const CALLS = {
  get: ({ db }, key, txn) => db.get(key, { txn }),
  lock: ({ db }, key, txn) => db.get(key, { txn, forUpdate: true }),
  put: ({ db }, key, txn, tag) => db.put(key, { tag, group: key % 2 }, { txn }),
  insert: ({ db }, key, txn, tag) => db.put(key, { tag, name: 'one' }, { txn }).catch(refused),
  delete: ({ db }, key, txn) => db.delete(key, { txn }),
  range: ({ db }, key, txn) => db.range({ gte: key, lte: key + 1, txn }).toArray(),
  count: ({ db }, key, txn) => db.count({ lte: key, txn }),
  getMany: ({ db }, key, txn) => db.getMany([key, (key + 1) % 3], { txn }),
  cursor: ({ db }, key, txn) => db.cursor({ txn }).seek(key),
  index: ({ db }, key, txn) => db.index('group').count({ gte: key % 2, lte: key % 2, txn }),
  next: ({ ids }) => ids.next(),
  append: ({ queue }, _key, txn, tag) => queue.append(tag, { txn }),
  consume: ({ queue }, _key, txn) => queue.consume({ txn }),
}

function refused(error) {
  if (error.code !== 'DB_KEYEXIST') throw error
  return 'refused'
}

const KINDS = [
  ['get', 'put'],
  ['get', 'put', 'put', 'lock', 'delete'],
  ['range', 'count', 'put', 'delete', 'getMany', 'cursor'],
  ['index', 'put', 'insert', 'delete', 'next'],
  ['append', 'consume', 'get', 'put'],
]
const LEVELS = [undefined, undefined, 'serializable', 'serializable', 'serializable', 'snapshot', 'readCommitted']

/** Two tasks of two or three calls, or three of one or two. Each has one transaction, or none. */
export function programOf(seed) {
  const random = seeded(seed)
  const below = (count) => Math.floor(random() * count)
  const kinds = KINDS[seed % KINDS.length]
  const count = 2 + below(2)
  return Array.from({ length: count }, () => ({
    isolation: below(12) === 0 ? 'readUncommitted' : LEVELS[below(LEVELS.length)],
    calls: Array.from({ length: 4 - count + below(2) }, () => [
      kinds[below(kinds.length)],
      below(kinds === KINDS[0] ? 2 : 3),
    ]),
  }))
}

function optionsOf(program, outcomes) {
  const uses = (name) => program.some(({ calls }) => calls.some(([call]) => call === name))
  const indexes = {
    ...(uses('index') && { group: { key: 'group' } }),
    ...(uses('insert') && { name: { key: 'name', unique: true } }),
  }
  const taskOf = ({ isolation, calls }, index) => {
    const work = async (state, txn) => {
      for (const [at, [name, key]] of calls.entries())
        state.seen[index].push([at, await CALLS[name](state, key, txn, `${index}.${at}`)])
    }
    return (state) => (isolation ? state.env.transaction((txn) => work(state, txn), { isolation }) : work(state))
  }
  return {
    async setup({ env }) {
      const db = await env.openDatabase('records', { indexes })
      await db.put(1, { tag: 'first', group: 1 })
      const queue = (uses('append') || uses('consume')) && (await env.openDatabase('queue', { type: 'queue' }))
      if (queue) await queue.append('first')
      return { env, db, queue, ids: await env.openSequence('ids'), seen: program.map(() => []) }
    },
    tasks: Object.fromEntries(program.map((task, index) => [index, taskOf(task, index)])),
    check({ db, queue, seen }) {
      outcomes.add(JSON.stringify([seen, [...db.rangeSync()], queue && [...queue.rangeSync()]]))
    },
  }
}

/** All that the tasks read, aborted attempts included, and what they leave. Undefined if there are too many orders. */
export async function outcomesOf(program, search, maxOrders) {
  const outcomes = new Set()
  const options = optionsOf(program, outcomes)
  const findings = { hasDeadlocks: true, sharesMemory: false, warnings: new Map() }
  const [stage, contexts] = [await Stage.open(), new TaskContexts()]
  try {
    for (let orders = 0, plan; orders < maxOrders; orders++) {
      if (!(plan = search.next())) return { outcomes: [...outcomes].sort(), orders }
      const { prefix, choose } = plan
      const order = new Order({ stage, contexts, findings, options, patienceMs: 1000 })
      const { steps, fault } = await order.run((choice, taken) => prefix[taken.length]?.task ?? choose(choice, taken))
      if (fault) throw fault.error ?? new Error(fault.message)
      if (prefix.some((step, at) => signatureOf(step) !== signatureOf(steps[at])))
        throw new Error('it is not repeatable')
      search.learn(steps)
    }
  } finally {
    contexts.close()
    await stage.close()
  }
}

/** Every order, depth first. It is the model, so it shares nothing with the searches. */
export class EveryOrder {
  #pending = [[]]
  #current

  next() {
    const choices = (this.#current = this.#pending.pop())
    return choices && { prefix: [], choose: ({ enabled }, { length }) => choices[length] ?? enabled[0] }
  }

  learn(steps) {
    const taken = steps.map(({ task }) => task)
    for (let at = this.#current.length; at < steps.length; at++) {
      // It does not matter when a task that has made all its calls ends.
      const hasCalls = (task) => steps.slice(at).some((step) => step.task === task && step.events.length > 0)
      const [first, ...others] = steps[at].enabled
      if (!hasCalls(first)) continue
      for (const task of others.filter(hasCalls)) this.#pending.push([...taken.slice(0, at), task])
    }
  }
}
