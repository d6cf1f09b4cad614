import { Bell, Slot } from '../../runtime/memory/control-layout.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { Entry, LockLimit, Partition, partitionOf, Status } from './lock-layout.js'
import type { LockName } from './lock-name.js'
import type { LockQueues } from './lock-queues.js'

/** A partition asks for more buckets when it has this many objects for each. */
export const MAX_LOAD = 4

/** The hash table of locked objects, each a lone entry or a queue. The caller holds the partition's mutex. */
export class LockChains {
  private readonly words: Int32Array
  private readonly queues: LockQueues
  private readonly thread: Thread

  constructor(words: Int32Array, queues: LockQueues, thread: Thread) {
    this.words = words
    this.queues = queues
    this.thread = thread
  }

  bucketOf(hash: number): number {
    const partition = partitionOf(hash)
    return (
      this.words[partition + Partition.Buckets] +
      ((hash >>> LockLimit.PartitionBits) & this.words[partition + Partition.BucketMask])
    )
  }

  /** The word that points to the object of this name, or else the one at the end of its chain. */
  linkOf(name: LockName): number {
    const { words } = this
    let link = this.bucketOf(name.hash)
    while (words[link] !== 0 && !name.matches(words, words[link])) link = words[link] + Entry.Next
    return link
  }

  /** Puts an entry at the end of its chain, which is the word `link`. */
  add(link: number, entry: number): void {
    const words = this.words
    const partition = partitionOf(words[entry + Entry.Hash])
    words[link] = entry
    words[entry + Entry.Next] = 0
    if (++words[partition + Partition.Objects] === (words[partition + Partition.BucketMask] + 1) * MAX_LOAD) {
      this.thread.ring(Slot.Locks, Bell.GrowTable)
    }
  }

  remove(object: number): void {
    const words = this.words
    const hash = words[object + Entry.Hash]
    let link = this.bucketOf(hash)
    while (words[link] !== object) link = words[link] + Entry.Next
    words[link] = words[object + Entry.Next]
    words[partitionOf(hash) + Partition.Objects]--
  }

  objectsOf(partition: number): number[] {
    const words = this.words
    const objects = []
    const first = words[partition + Partition.Buckets]
    for (let bucket = first; bucket <= first + words[partition + Partition.BucketMask]; bucket++) {
      for (let object = words[bucket]; object !== 0; object = words[object + Entry.Next]) objects.push(object)
    }
    return objects
  }

  entriesOf(partition: number): number[] {
    const entries = []
    for (const object of this.objectsOf(partition)) {
      if (this.words[object + Entry.Status] !== Status.Queue) entries.push(object)
      else for (const entry of this.queues.members(object)) entries.push(entry)
    }
    return entries
  }
}
