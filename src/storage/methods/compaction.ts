import { Bytes } from '../../common/bytes.js'
import { perform, type Steps } from '../../runtime/memory/wait.js'
import { moveDirectoryPage } from '../btree/bucket-directory.js'
import { joinLastBucket, LoadCensus } from '../btree/bucket-join.js'
import { bucketOf, reverseBits, writeBucketFence } from '../btree/bucket-layout.js'
import type { HashTree } from '../btree/hash-tree.js'
import { MetaField, TreeId } from '../btree/meta-layout.js'
import { Packer } from '../btree/pack.js'
import { Relocator, wipeIfFree } from '../btree/relocate.js'
import { placeOfBit, trimFreePages } from '../btree/space-map.js'
import type { Tree } from '../btree/tree.js'
import type { TreeWalk } from '../btree/tree-walk.js'
import { descriptorOf } from '../records/descriptor.js'
import type { StorageAccess } from '../records/storage-access.js'
import { loadPerBucket } from './hash-keyspace.js'

/** Past this much a compaction writes the log itself, and so finds out that the disk is full before the ring is. */
const MAX_UNWRITTEN_BYTES = 256 * 1024
/** Writers take and free pages while a pass goes on, so one may not be enough. */
const MAX_RELOCATIONS = 3
const FREE_SHARE_WORTH_A_PASS = 1 / 16

/** How far a compaction is, for whoever shows that. */
export interface CompactionProgress {
  fileId: number
  phase: 'checkpointing' | 'packing' | 'moving'
  pagesDone: number
  pagesInUse: number
}

export const noProgress = (): CompactionProgress => ({ fileId: 0, phase: 'checkpointing', pagesDone: 0, pagesInUse: 0 })

/**
 * Rearranges one file's pages, in actions that change no record and take no lock. So readers and writers go on, and it
 * may stop anywhere. It ends early if `mustStop` says so, or if the file's database is removed.
 */
export class FileCompaction {
  private readonly storage: StorageAccess
  private readonly fileId: number
  private readonly trees: Tree[]
  private readonly progress: CompactionProgress
  private readonly mustStop: () => boolean
  private hasStopped = false

  constructor(storage: StorageAccess, fileId: number, progress: CompactionProgress, mustStop: () => boolean) {
    this.storage = storage
    this.fileId = fileId
    this.trees = Array.from({ length: TreeId.Count }, (_, id) => storage.forest.tree(fileId, id))
    this.progress = progress
    this.mustStop = mustStop
  }

  *run(): Steps<void> {
    const [anyTree] = this.trees
    yield* this.enterPhase('packing')
    yield* this.joinBuckets()
    for (const tree of this.trees) yield* this.walk(new Packer(tree))
    for (let pass = 0; pass < MAX_RELOCATIONS; pass++) {
      const limit = yield* this.enterPhase('moving')
      for (const tree of this.trees) yield* this.walk(new Relocator(tree, limit))
      while (yield* this.step(() => anyTree.act((action) => moveDirectoryPage(action, limit))));
      while (yield* this.step(() => anyTree.act(trimFreePages)));
      if ((yield* this.metaWord(MetaField.FreeCount)) <= limit * FREE_SHARE_WORTH_A_PASS) break
    }
    yield* this.wipeFreePages()
  }

  /** Returns how many pages are in use. */
  private *enterPhase(phase: CompactionProgress['phase']): Steps<number> {
    const pagesInUse = (yield* this.metaWord(MetaField.PageCount)) - (yield* this.metaWord(MetaField.FreeCount))
    Object.assign(this.progress, { fileId: this.fileId, phase, pagesDone: 0, pagesInUse })
    return pagesInUse
  }

  /** Leaves a hash file with the buckets that its records would have grown. */
  private *joinBuckets(): Steps<void> {
    if ((yield* this.metaWord(MetaField.Buckets)) < 2) return
    const tree = this.trees[TreeId.Buckets] as HashTree
    const census = new LoadCensus(tree)
    yield* this.walk(census)
    const fillFactor = descriptorOf(this.storage.pool.files, this.fileId)?.fillFactor ?? 0
    const load = fillFactor > 0 ? census.hashes : census.bytes
    const wanted = Math.max(1, Math.ceil(load / loadPerBucket(tree.pageBytes, fillFactor)))
    // Writers that add buckets meanwhile need them.
    for (let surplus = (yield* this.metaWord(MetaField.Buckets)) - wanted; surplus > 0;) {
      const buckets = (yield* this.metaWord(MetaField.Buckets)) - 1
      if (buckets < wanted) return
      if (!(yield* this.step(() => joinLastBucket(tree)))) continue
      surplus--
      const bucket = bucketOf(reverseBits(buckets), buckets)
      const [low, high] = [false, true].map((isHigh) => writeBucketFence(bucket, buckets, isHigh, new Bytes()))
      yield* this.walk(new Packer(tree, low, high.length > 0 ? high : undefined))
    }
    this.progress.pagesDone = 0
  }

  /** A walk gives up after as many leaves as the file had pages, or a writer that appends could outrun it for ever. */
  private *walk(walk: TreeWalk): Steps<void> {
    const { progress } = this
    const { pagesDone } = progress
    const pages = yield* this.metaWord(MetaField.PageCount)
    while (!walk.isDone && !this.hasStopped && walk.leavesPassed <= 2 * pages) {
      yield* this.step(() => walk.advance())
      progress.pagesDone = Math.min(progress.pagesInUse, pagesDone + walk.leavesPassed)
    }
  }

  private *wipeFreePages(): Steps<void> {
    const [tree] = this.trees
    const count = yield* this.metaWord(MetaField.PageCount)
    for (let first = 0; first < count && (yield* this.metaWord(MetaField.FreeCount)) > 0; first += 32) {
      const bits = (yield* this.step(() => tree.wordOf(...placeOfBit(tree.pageBytes, first)))) ?? 0
      for (let bit = 0; bit < 32; bit++) if (bits & (1 << bit)) yield* this.step(() => wipeIfFree(tree, first + bit))
    }
  }

  private *metaWord(field: MetaField): Steps<number> {
    return (yield* this.step(() => this.trees[0].metaWord(field))) ?? 0
  }

  /** Undefined, with nothing done, once the compaction has stopped. */
  private *step<T>(work: () => T): Steps<T | undefined> {
    const { group, log, pool } = this.storage
    yield
    return yield* perform(() => {
      this.hasStopped ||= this.mustStop() || !pool.files.isLive(this.fileId)
      if (this.hasStopped) return undefined
      group.admitWriter()
      log.recoveryLimit.admit()
      const noRoom = log.end - log.written > MAX_UNWRITTEN_BYTES ? log.writeIfRoom() : undefined
      if (noRoom) throw noRoom
      return work()
    })
  }
}
