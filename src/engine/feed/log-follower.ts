import { isDeepStrictEqual } from 'node:util'
import { invalid } from '../../common/errors.js'
import { quote } from '../../common/printable.js'
import { Role } from '../../regions/txn/group-layout.js'
import { nowMs } from '../../runtime/clock.js'
import { Polls } from '../../runtime/memory/pacing.js'
import { until, Wait, type Steps } from '../../runtime/memory/wait.js'
import { descriptorOf, type Descriptor } from '../../storage/records/descriptor.js'
import type { StorageAccess } from '../../storage/records/storage-access.js'
import { CommitScanner, logIsGone, notOfThisLog } from './commit-scanner.js'
import type { Finality } from './finality.js'
import { positionTooOld, type FeedSources, type StoredChange } from './logged-changes.js'

export interface StoredCommit {
  /** Where its record ends, which is its position. */
  end: number
  changes: StoredChange[]
}

/** Follows the log for one feed, and gives each commit once, when it is final. It goes on through restarts. */
export class LogFollower {
  private readonly storage: StorageAccess
  private readonly finality: Finality
  private readonly sources: FeedSources
  private readonly descriptors: readonly Descriptor[]
  private scanner: CommitScanner
  private lineage: number
  /**
   * Where to go on if this site's log is replaced by its master's. 0 if the master's may lack a commit that was given.
   */
  private resumeAt: number
  private wakeAskedMs = -Infinity

  constructor(
    storage: StorageAccess,
    finality: Finality,
    { sources, descriptors, after, safeAfter, lineage }: FollowerStart,
  ) {
    this.storage = storage
    this.finality = finality
    this.sources = sources
    this.descriptors = descriptors
    this.scanner = new CommitScanner(storage.log, sources, after)
    this.resumeAt = safeAfter
    this.lineage = lineage
  }

  /** Every commit before this position has been given. */
  get position(): number {
    return this.scanner.found[0]?.lsn ?? this.scanner.position
  }

  /** The next commits up to `end`. With none, it has only moved on over other log. At the end of the log it waits. */
  *next(end: number): Steps<StoredCommit[]> {
    const { group } = this.storage
    if (group.lineage !== this.lineage) this.startInNewLog()
    const { scanner } = this
    if (scanner.found.length === 0) {
      yield* this.awaitLog()
      yield* scanner.scan(Math.min(group.appliedEnd, end))
      if (scanner.found.length === 0) return []
    }
    yield* this.finality.awaitFinal(scanner.found[0])
    return this.takeFinal()
  }

  private *awaitLog(): Steps<void> {
    const { group, log } = this.storage
    const { position } = this.scanner
    if (position < log.start) throw logIsGone(position)
    // A client may yet get that part of the log.
    if (position > log.end && group.role !== Role.Client) throw notOfThisLog(position)
    while (position >= group.appliedEnd) {
      const deadlineMs = this.wakeAskedMs + Polls.FeedWakeMs
      if (nowMs() < deadlineMs) {
        yield Object.assign(new Wait(() => false), { deadlineMs })
      } else {
        yield* until(log.feeds.waitForWriter(() => position < group.appliedEnd))
        this.wakeAskedMs = nowMs()
      }
    }
  }

  /** A commit that cannot be reported ends the feed, but only after those before it have been delivered. */
  private takeFinal(): StoredCommit[] {
    const { found } = this.scanner
    const commits: StoredCommit[] = []
    let taken = 0
    for (; taken < found.length && this.finality.isFinal(found[taken]); taken++) {
      const { end, awaitsGroup } = found[taken]
      let changes
      try {
        changes = found[taken].changes.net(end)
      } catch (error) {
        if (commits.length === 0) throw error
        break
      }
      if (changes.length === 0) continue
      commits.push({ end, changes })
      this.resumeAt = awaitsGroup || end <= this.finality.groupsEnd ? end : 0
    }
    found.splice(0, taken)
    return commits
  }

  private startInNewLog(): void {
    const { group, log, pool } = this.storage
    if (this.resumeAt === 0) throw positionTooOld("this site's data has been replaced by the master's")
    for (const descriptor of this.descriptors) {
      if (isDeepStrictEqual(descriptorOf(pool.files, descriptor.fileId), descriptor)) continue
      throw invalid(`${quote(descriptor.name)} has been removed or replaced. Open a new feed.`)
    }
    this.scanner = new CommitScanner(log, this.sources, this.resumeAt)
    this.lineage = group.lineage
  }
}

export interface FollowerStart {
  sources: FeedSources
  descriptors: readonly Descriptor[]
  after: number
  /** The same, unless a failover could still take away some of the log before `after`. Then it is where that starts. */
  safeAfter: number
  /** Of the log that these positions are in. */
  lineage: number
}
