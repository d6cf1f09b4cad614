// Moving one unit between two random accounts. Every account must end as the acknowledged transfers say.
import { setTimeout as sleep } from 'node:timers/promises'
import { check, fill, makeData, OPENING_BALANCE, seededRandom, valueForms } from '../data.js'
import { withStore } from '../stores/index.js'
import { nowMs, onThreads, rateOf, rateOfClients, sum, sumRates } from '../timing.js'

/** One thread's view: it picks the accounts, and keeps what each has gained through this thread. */
class Ledger {
  #random

  constructor(job, seed) {
    const data = makeData(job)
    const { account, balanceOf } = valueForms(job, data)
    this.#random = seededRandom(seed)
    this.keys = Array.from({ length: job.records }, (_, index) => data.key(index))
    this.gains = new Int32Array(job.records)
    this.move = (from, to) => [account(balanceOf(from) - 1), account(balanceOf(to) + 1)]
  }

  pick() {
    return this.#random(this.keys.length)
  }

  pickOtherThan(account) {
    return (account + 1 + this.#random(this.keys.length - 1)) % this.keys.length
  }

  note(from, to) {
    this.gains[from]--
    this.gains[to]++
  }
}

function compute(microseconds) {
  const untilMs = nowMs() + microseconds / 1000
  while (nowMs() < untilMs);
}

export function transferTask(store, job, { thread, meet }) {
  const ledger = new Ledger(job, thread)
  const busyMove = (from, to) => {
    compute(job.busyMicroseconds)
    return ledger.move(from, to)
  }
  const change = job.busyMicroseconds > 0 ? busyMove : ledger.move
  const step = () => {
    const from = ledger.pick()
    const to = ledger.pickOtherThan(from)
    store.transfer(ledger.keys[from], ledger.keys[to], change)
    ledger.note(from, to)
  }
  return { ...rateOf(job, step, { startMs: meet() }), gains: ledger.gains }
}

async function transferOnClients(store, job) {
  const ledger = new Ledger(job, 0)
  const change = job.awaitMs > 0 ? (from, to) => sleep(job.awaitMs, ledger.move(from, to)) : ledger.move
  const rates = await rateOfClients(job, async () => {
    const from = ledger.pick()
    const to = ledger.pickOtherThan(from)
    await store.transferAsync(ledger.keys[from], ledger.keys[to], change)
    ledger.note(from, to)
  })
  return [{ ...rates, gains: ledger.gains }]
}

/** `around` wraps the transfers alone, for a caller that measures something else during them. */
export async function runTransfers(store, job, around = (run) => run()) {
  const data = makeData(job)
  const { account, balanceOf } = valueForms(job, data)
  await fill(store, { key: data.key, value: () => account(OPENING_BALANCE) }, 0, job.records)
  const results = await around(() =>
    job.clients > 0 ? transferOnClients(store, job) : onThreads(store, job, import.meta.url, transferTask),
  )
  for (let index = 0; index < job.records; index++) {
    const expected = OPENING_BALANCE + sum(results.map(({ gains }) => gains[index]))
    const balance = balanceOf(store.get(data.key(index)))
    check(balance === expected, `account ${index} holds ${balance}, not ${expected}`)
  }
  return sumRates(results)
}

export const transfer = (job) => withStore(job, (store) => runTransfers(store, job))
