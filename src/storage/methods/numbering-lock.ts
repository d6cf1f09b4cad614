import type { Keyspace } from '../records/keyspace.js'
import { Bytes } from '../../common/bytes.js'
import type { Mode } from '../../regions/lock/lock-layout.js'
import type { Txn } from '../../regions/txn/txn.js'

/** The name of the lock on which record has which number. A binary key that equals it only shares the lock. */
export const NUMBERING_LOCK = Bytes.from(Buffer.from('\xff\xffnumbering', 'latin1'))

/** A step. */
export function lockNumbering(records: Keyspace, txn: Txn, mode: Mode): void {
  records.checkLive()
  records.storage.locks.records.lock(txn, records.fileId, NUMBERING_LOCK, NUMBERING_LOCK.length, mode)
}
