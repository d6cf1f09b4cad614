// What the transaction actor does to take up a role in a replication group.
import { RecordField, RecordType } from '../../src/regions/log/record-layout.js'
import { Slot, Topic } from '../../src/runtime/memory/control-layout.js'
import { until, Wait, type Steps } from '../../src/runtime/memory/wait.js'
import { Role } from '../../src/regions/txn/group-layout.js'
import type { Catalog } from '../../src/engine/catalog.js'
import type { Engine } from '../../src/engine/engine.js'
import { resolveWriters } from './recovery.js'
import { Replay } from '../../src/engine/replay.js'
import { COPY_PREFIX, installCopy, readSiteFile, removeFiles } from '../../src/engine/site-files.js'

/**
 * A step, the first of a recovery: swaps in a fetched copy, and learns from the files whether this site is a member.
 */
export function readMembership({ directory, group, log, thread, transactions: { table } }: Engine): void {
  if (installCopy(directory)) {
    group.beginLineage(thread.epoch)
    table.versions.forgetPositions()
  }
  const isFirstOpen = thread.epoch === 1
  if (isFirstOpen) removeFiles(directory, COPY_PREFIX)
  const site = readSiteFile(directory)
  group.role = site ? Role.Client : Role.None
  log.isCopy = site !== undefined
  group.applied = 0
  group.forgetCommitters()
  if (site && isFirstOpen) {
    group.setGeneration(site.generation)
    group.retainFrom = 1
  }
  if (site && group.wantedRole === Role.Master) return
  table.versions.setPin(Slot.Replication, 0)
  group.shipFrom = 0
  group.waits = 0
  group.holdsCommits = false
  if (site) table.forgetOwnersBeforeRestart()
  else group.retainFrom = 0
}

/** Opens a generation. A client must have applied all its log. Returns the inherited commits, if it was one. */
export function* beginGeneration(engine: Engine): Steps<Replay | undefined> {
  const { group, log, transactions } = engine
  const { table } = transactions
  const inherited = group.role === Role.Client ? new Replay(engine, { from: group.appliedEnd }) : undefined
  table.lock()
  log.isCopy = false
  group.applied = 0
  group.role = inherited ? Role.Opening : Role.Master
  // The position that this site had as a client does not cover the other clients' snapshots.
  if (inherited) table.versions.publish(0)
  else group.announce(table.versions.oldestVisible)
  table.versions.noteTombstones(log.end)
  table.unlock()
  log.draft.begin(RecordType.Generation).end(RecordField.Body)
  log.append()
  group.ship()
  if (inherited) yield* resolveWriters(engine, { isUndecided: (writer) => inherited.isPending(writer) })
  return inherited
}

/** Waits until the group has acknowledged what the master inherited, and admits writers. */
export function* openGeneration({ group, thread }: Engine, catalog: Catalog, inherited: Replay): Steps<void> {
  const isAcknowledged = (): boolean => group.acknowledged >= inherited.pendingEnd
  if (!isAcknowledged()) yield* until(new Wait(isAcknowledged, Topic.Group))
  inherited.finishAcknowledged()
  group.announce(0)
  yield* catalog.publish()
  group.role = Role.Master
  thread.broadcast(Topic.Group)
  group.ship()
}
