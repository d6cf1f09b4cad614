// A commit is final on this site once readers see it and it is durable here. Readers see it only when the group has
// acknowledged it, so nothing can take a final commit back.
import { Direction, LogReader } from '../../regions/log/log-reader.js'
import { LogLimit, RecordType } from '../../regions/log/record-layout.js'
import { Role, Waits } from '../../regions/txn/group-layout.js'
import { nowMs } from '../../runtime/clock.js'
import { Topic } from '../../runtime/memory/control-layout.js'
import { perform, until, Wait, type Steps } from '../../runtime/memory/wait.js'
import type { StorageAccess } from '../../storage/records/storage-access.js'

export interface CommitRecord {
  writer: number
  lsn: number
  end: number
}

/**
 * Decides for commits, and for places in the log, whether they are final. Methods that are not generators are steps.
 */
export class Finality {
  private readonly storage: StorageAccess
  private reader: LogReader | undefined = undefined

  constructor(storage: StorageAccess) {
    this.storage = storage
  }

  isFinal(commit: CommitRecord): boolean {
    return this.isVisible(commit) && this.storage.log.durable >= commit.end
  }

  *awaitFinal(commit: CommitRecord): Steps<void> {
    const { log } = this.storage
    while (!this.isVisible(commit)) yield* until(log.feeds.waitForWriter(() => this.isVisible(commit)))
    yield* perform(() => log.makeDurable(commit.end))
  }

  /** A place in the log that is before every commit which readers do not see yet. */
  visibleEnd(): number {
    const end = this.appliedEnd()
    return this.unseenCommits(end).reduce((lsn, commit) => Math.min(lsn, commit.lsn), end)
  }

  /** A place in the log up to which everything is final, and which is past every commit that has returned. */
  *finalEnd(): Steps<number> {
    const { log } = this.storage
    const end = Math.min(this.appliedEnd(), this.certainEnd)
    yield* perform(() => log.makeDurable(end))
    for (const commit of this.unseenCommits(end)) yield* this.awaitFinal(commit)
    return end
  }

  /** Waits until readers see every commit before the position, which may have come from another site. */
  *awaitVisible(position: number, deadlineMs = Infinity): Steps<void> {
    const { group, log } = this.storage
    const isReached = (): boolean => Math.min(group.appliedEnd, this.certainEnd) >= position
    // Otherwise a client's log may end in records that the group has dropped, at the positions of others.
    const isSure = (): boolean => group.role !== Role.Client || group.keepsAcknowledged
    for (let isGroups; !(isGroups = isSure() || group.status.followsMaster()) || !isReached();) {
      if (nowMs() >= deadlineMs) return
      const wait = isGroups
        ? log.feeds.waitForWriter(isReached)
        : Object.assign(new Wait(() => isSure() || group.status.seemsToFollowMaster, Topic.Group), { cancel() {} })
      yield* until(Object.assign(wait, { deadlineMs }))
    }
    for (const commit of this.unseenCommits(position)) {
      while (!this.isVisible(commit) && nowMs() < deadlineMs) {
        yield* until(
          Object.assign(
            log.feeds.waitForWriter(() => this.isVisible(commit)),
            { deadlineMs },
          ),
        )
      }
    }
  }

  /** The log up to here is that of every later master. */
  get groupsEnd(): number {
    const { group } = this.storage
    return Math.max(group.acknowledged, group.firstTermStart, LogLimit.FirstLsn)
  }

  /** Past this, the log may hold records that the group will drop. */
  private get certainEnd(): number {
    const { role, waits } = this.storage.group
    return role === Role.None || (role === Role.Master && waits !== Waits.OtherSites) ? Infinity : this.groupsEnd
  }

  private appliedEnd(): number {
    const { group, log } = this.storage
    return Math.min(log.stableEnd(), group.appliedEnd)
  }

  private isVisible({ writer, lsn }: CommitRecord): boolean {
    const first = this.storage.transactions.table.writers.firstOf(writer)
    return first === 0 || first > lsn
  }

  private unseenCommits(end: number): CommitRecord[] {
    const { log, transactions } = this.storage
    const { table } = transactions
    table.lock()
    const writers = table.writers.list().map((writer) => ({ writer, lsn: table.writers.lastOf(writer), end: 0 }))
    table.unlock()
    return writers.filter((last) => {
      if (last.lsn === 0 || last.lsn >= end || this.isVisible(last)) return false
      const reader = (this.reader ??= new LogReader(log, Direction.Scattered))
      reader.forget()
      const { type, length } = reader.read(last.lsn)
      last.end = last.lsn + length
      return type === RecordType.Commit
    })
  }
}
