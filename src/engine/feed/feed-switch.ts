// A database's feed is on while its meta page has a position for it. From there on its changes log whole values.
import { invalid } from '../../common/errors.js'
import { quote } from '../../common/printable.js'
import { Mode } from '../../regions/lock/lock-layout.js'
import type { Txn } from '../../regions/txn/txn.js'
import { setMetaDouble } from '../../storage/btree/meta-doubles.js'
import { MetaField } from '../../storage/btree/meta-layout.js'
import type { Keyspace } from '../../storage/records/keyspace.js'
import type { DatabaseOptions } from '../../api/types/index.js'
import type { Engine } from '../engine.js'

/** A feed identifies a change by its key, so the key must name one record, and always the same one. */
export function checkFeedable(name: string, { type, duplicates, renumber }: DatabaseOptions): void {
  const obstacle = type === 'queue' ? 'is a queue' : duplicates ? 'has duplicates' : renumber && 'has renumber'
  if (!obstacle) return
  throw invalid(
    `${quote(name)} ${obstacle}, and so can have no change feed. Use a database with one value for each key.`,
  )
}

/** A step: where the feed of these records starts, or 0 if it is off. */
export function feedStartOf(records: Keyspace): number {
  records.checkLive()
  return records.tree.metaDouble(MetaField.FeedStart)
}

/** A step. It waits for the database's writers, so that no transaction has changes on both sides of the switch. */
export function switchFeed(
  { features, locks, log, transactions }: Engine,
  txn: Txn,
  records: Keyspace,
  isOn: boolean,
): void {
  if (isOn) features.require('changeFeed')
  locks.zones.lockWhole(txn, records.fileId, Mode.Write)
  if ((feedStartOf(records) !== 0) === isOn) return
  records.tree.act((action) => setMetaDouble(action, MetaField.FeedStart, isOn ? log.end : 0))
  log.feeds.noteSwitch()
  // A writer's commit is logged, synced and replicated, and takes the switch along.
  transactions.writerOf(txn)
}
