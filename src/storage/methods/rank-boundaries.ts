// A node of the rank index is filed under the key of the record that was its first, and keeps that key when the record
// is deleted. Compaction must leave no deleted key behind, so it files such nodes anew.
import { Bytes } from '../../common/bytes.js'
import { codeOf } from '../../common/errors.js'
import { atomically } from '../../regions/txn/atomically.js'
import type { Txn, TxnSettings } from '../../regions/txn/txn.js'
import { perform, type Steps } from '../../runtime/memory/wait.js'
import { TreeId } from '../btree/meta-layout.js'
import { successor, type Reading } from '../records/span.js'
import type { DatabaseFile } from './database-file.js'
import { Numbering } from './numbering.js'
import { FIRST_KEY } from './rank-reader.js'

/** Writers wait while one transaction files this many at most. */
const NODES_PER_TRANSACTION = 32

const discarded = new Bytes()

/** For a B-tree with `recordNumbers`. It takes the numbering lock only where it has found something to change. */
export function* refileBoundaries(file: DatabaseFile, settings: TxnSettings, mustStop: () => boolean): Steps<void> {
  const { transactions } = file.storage
  const numbering = new Numbering(file, file.unlocked(TreeId.Records))

  function* look(reading: Reading, after: Bytes): Steps<{ stale: Bytes[]; last: Bytes | undefined }> {
    const [keys, stale]: Bytes[][] = [[], []]
    const index = numbering.indexFor(reading)
    yield* index.walk(1, successor(after), undefined, NODES_PER_TRANSACTION, (_, node) => keys.push(node().key) < 0)
    for (const key of keys) {
      if (!(yield* perform(() => file.records.read(reading.visibility, undefined, key, discarded, true))))
        stale.push(key)
    }
    return { stale, last: keys.at(-1) }
  }

  function* refile(txn: Txn, keys: Bytes[]): Steps<void> {
    const index = yield* perform(() => numbering.beginWrite(txn))
    for (const key of keys) yield* index.refile(key)
    yield* index.touch()
  }

  for (let after: Bytes | undefined = FIRST_KEY; after && !mustStop(); yield) {
    const from: Bytes = after
    const { stale, last } = yield* file.steadily(file.records.readingOf(undefined, false), (steady) =>
      look(steady, from),
    )
    try {
      if (stale.length > 0) {
        const txn = yield* perform(() => transactions.begin(settings))
        yield* atomically(transactions, txn, refile(txn, stale))
      }
      after = last
    } catch (error) {
      if (codeOf(error) !== 'DB_LOCK_DEADLOCK') throw error
    }
  }
}
