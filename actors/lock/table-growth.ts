import { Entry, LockLimit, Partition, partitionOf } from '../../src/regions/lock/lock-layout.js'
import { MAX_LOAD } from '../../src/regions/lock/lock-chains.js'
import type { LockTable } from '../../src/regions/lock/lock-table.js'

/** A step: gives more buckets to each partition whose chains have grown long. Returns how many it grew. */
export function growTable(table: LockTable): number {
  const { words } = table.region
  let grown = 0
  for (let hash = 0; hash < LockLimit.Partitions; hash++) {
    const partition = partitionOf(hash)
    if (words[partition + Partition.Objects] < (words[partition + Partition.BucketMask] + 1) * MAX_LOAD) continue
    table.mutexes.lock(partition)
    if (rehash(table, partition)) grown++
    table.mutexes.unlock(partition)
  }
  return grown
}

function rehash(table: LockTable, partition: number): boolean {
  const { words } = table.region
  const objects = table.chains.objectsOf(partition)
  const old = words[partition + Partition.Buckets]
  const count = 2 ** Math.ceil(Math.log2(objects.length + 1))
  const buckets = count > words[partition + Partition.BucketMask] + 1 ? table.arena.takeBlock(count) : 0
  if (buckets === 0) return false
  words.fill(0, buckets, buckets + count)
  words[partition + Partition.Buckets] = buckets
  words[partition + Partition.BucketMask] = count - 1
  for (const object of objects) {
    const bucket = table.chains.bucketOf(words[object + Entry.Hash])
    words[object + Entry.Next] = words[bucket]
    words[bucket] = object
  }
  if (old !== partition + Partition.InlineBuckets) table.arena.freeBlock(old)
  return true
}
