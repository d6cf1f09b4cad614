/**
 * Each Node store's module exports `openStore(job)`, which gives as many of these as its workloads need:
 *
 *     putBatch(keys, values)             one transaction; may return a promise
 *     flush(), close()                   may return a promise
 *     settle()                           optional; finishes the work that a load leaves for later
 *     get(key)                           blocks
 *     scan(visit)                        calls `visit(key, value)` in key order; may return a promise
 *     transfer(from, to, change)         blocks; one transaction that reads both keys and writes what
 *                                        `change(fromValue, toValue)` returns, a pair
 *     getAsync, putAsync, transferAsync  resolve at the job's durability; `change` may return a promise
 *     rangeAsync(start, limit)           gives that many entries from `start` on
 *     moveOne(from, to)                  the README's transfer, between two numbers
 *     addInTransaction(key), increment   add 1 to a number
 *     openUsers(), openTables(schema)    the records of workloads/indexes.js and workloads/tpcc.js
 *     newLocker()                        gives `lockAndUnlock(object)`
 *     append(value), consume()           block
 *
 * With `job.defaults`, a store is opened with no tuning and with its default encodings. With `job.objects` it is tuned,
 * and stores objects.
 */
export async function withStore(job, use) {
  const { openStore } = await import(new URL(`${job.store}.js`, import.meta.url).href)
  const store = await openStore(job)
  const result = await use(store)
  await store.close()
  return result
}
