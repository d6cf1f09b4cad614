import { nowMs } from '../runtime/clock.js'
import { ClowderError } from '../common/errors.js'
import { checkFeatures, featureBit, featureBits, featuresIn, isNameList, type Feature } from '../common/features.js'
import type { Log } from '../regions/log/log.js'
import { RecordType } from '../regions/log/record-layout.js'
import type { LogRecord } from '../regions/log/record.js'
import { NO_SITE, Role } from '../regions/txn/group-layout.js'
import type { Group } from '../regions/txn/group.js'
import { NoRoomError } from '../runtime/fs/directory.js'
import { withBackgroundSyncs, withBlockingSyncs, type Syncing } from '../runtime/fs/syncing.js'
import { Bell, Slot, Topic } from '../runtime/memory/control-layout.js'
import type { Thread } from '../runtime/memory/thread.js'
import { perform, Wait, type Steps } from '../runtime/memory/wait.js'
import { readControl, writingControl, type Checkpoint } from './control-file.js'

/** The names in a `Features` record, or undefined if its body is malformed. */
export function featuresOfRecord(record: LogRecord): string[] | undefined {
  try {
    const names = record.json()
    return isNameList(names) ? names : undefined
  } catch {
    return undefined
  }
}

/**
 * The features that a release needs in order to open this environment. While there are none, it has format 1.
 *
 * 1. The control file durably lists a feature before anything that depends on it is logged.
 * 2. In the log, a `Features` record comes before anything that depends on it. A replica lists the feature in its own
 *    control file before it appends that record, so rule 1 holds on every site.
 * 3. After recovery the control file is replaced only here, under one mutex, so that no checkpoint drops a feature.
 */
export class RequiredFeatures {
  private readonly thread: Thread
  private readonly log: Log
  private readonly group: Group

  constructor(thread: Thread, log: Log, group: Group) {
    this.thread = thread
    this.log = log
    this.group = group
  }

  /** Those that the control file lists. */
  get names(): Feature[] {
    return featuresIn(this.listed)
  }

  get isEmpty(): boolean {
    return this.listed === 0
  }

  has(feature: Feature): boolean {
    return (this.listed & featureBit(feature)) !== 0
  }

  /**
   * A step, which must come before the first change that a release without the feature would misread. It is not undone
   * by an abort. It uses the log's draft, so the caller holds no latch and has no record half built.
   */
  require(feature: Feature): void {
    const { group, log } = this
    const bit = featureBit(feature)
    if (log.marks.hasLoggedFeature(bit)) return
    group.admitWriter()
    if ((this.listed & bit) === 0) {
      if (group.role !== Role.None) this.awaitOtherSites(feature)
      this.list(bit)
    }
    // Once in each epoch, since a crash may have come between the control file and the record.
    log.draft.begin(RecordType.Features).endWithJson([feature])
    log.append()
    log.marks.noteLoggedFeature(bit)
  }

  /** A step, for a replica that is about to append a `Features` record with these names. */
  adopt(names: string[]): void {
    checkFeatures("the master's log", names)
    const bits = featureBits(names)
    if (names.includes('changeFeed')) this.log.feeds.noteSwitch()
    if ((this.listed & bits) !== bits) this.list(bits)
  }

  /** For recovery, which has just read the control file. */
  load({ features = [] }: Checkpoint): void {
    this.group.requiredFeatures = featureBits(features)
    if (this.has('changeFeed')) this.log.feeds.noteSwitch()
  }

  /** Replaces the control file. It keeps the mutex while it waits for the syncs, and a restart frees that. */
  *saveCheckpoint(checkpoint: Checkpoint): Steps<void> {
    yield* perform(() => this.log.marks.lockControlFile())
    yield* withBackgroundSyncs(
      this.thread,
      this.replaceControl(0, () => checkpoint),
    )
  }

  private get listed(): number {
    return this.group.requiredFeatures
  }

  private list(bits: number): void {
    const { directory } = this.log.files
    const current = (): Checkpoint => {
      const checkpoint = readControl(directory)
      if (!checkpoint) throw new ClowderError('ENOENT', `the control file of ${directory.path} has been removed`)
      return checkpoint
    }
    this.log.marks.lockControlFile()
    withBlockingSyncs(this.replaceControl(bits, current))
  }

  /** Frees the mutex, which the caller has taken. */
  private *replaceControl(added: number, checkpointOf: () => Checkpoint): Syncing<void> {
    try {
      yield* this.write(checkpointOf(), this.listed | added)
    } finally {
      this.log.marks.unlockControlFile()
    }
  }

  private *write(checkpoint: Checkpoint, bits: number): Syncing<void> {
    try {
      yield* writingControl(this.log.files.directory, { ...checkpoint, features: featuresIn(bits) })
    } catch (error) {
      throw error instanceof NoRoomError ? error : this.thread.fail(error)
    }
    this.group.requiredFeatures = bits
  }

  /** Returns if every site has said that it knows the feature. Otherwise the replication actor asks them. */
  private awaitOtherSites(feature: Feature): void {
    const { group, thread } = this
    const isShared = (): boolean => (group.sharedFeatures & featureBit(feature)) !== 0
    if (isShared()) return
    const deadlock = group.selfDeadlock()
    if (deadlock) throw deadlock
    thread.ring(Slot.Replication, Bell.SurveySites)
    const wait = new Wait(isShared, Topic.Group)
    wait.deadlineMs = nowMs() + group.ackTimeoutMs
    wait.cancel = () => {}
    wait.onReady = () => {
      if (isShared()) return
      const id = group.siteLackingFeatures
      throw new ClowderError(
        'DB_VERSION_MISMATCH',
        `this is the group's first use of the feature "${feature}", and ${id === NO_SITE ? 'a site' : `site ${id}`} ` +
          'has not said that it knows it. Upgrade every site, and try again while all are running.',
      )
    }
    throw wait
  }
}
