// Clients that each await one put after another, on keys of their own. Every key must end with its last value.
import { check, fill, makeData, valueForms } from '../data.js'
import { withStore } from '../stores/index.js'
import { rateOfClients } from '../timing.js'

/** `around` wraps the commits alone, for a caller that measures something else during them. */
export async function runCommits(store, job, around = (run) => run()) {
  const data = makeData(job)
  const { record, isRecord } = valueForms(job, data)
  const keys = Array.from({ length: job.records }, (_, index) => data.key(index))
  const versions = Int32Array.from(keys, (_, index) => index)
  await fill(store, { key: data.key, value: record }, 0, job.records)

  const turns = new Int32Array(job.clients)
  const keysPerClient = Math.floor(job.records / job.clients)
  const step = (client) => {
    const index = client * keysPerClient + (turns[client]++ % keysPerClient)
    return store.putAsync(keys[index], record(++versions[index]))
  }
  const rates = await around(() => rateOfClients(job, step))
  keys.forEach((key, index) => check(isRecord(store.get(key), versions[index]), `key ${index} lacks its last value`))
  return rates
}

export const commit = (job) => withStore(job, (store) => runCommits(store, job))
