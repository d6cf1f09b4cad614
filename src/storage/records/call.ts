import { Bytes } from '../../common/bytes.js'
import type { Txn } from '../../regions/txn/txn.js'
import type { Visibility } from '../../regions/txn/visibility.js'

/** The arguments of one operation, encoded. A thread reuses one, until an operation that has to wait keeps it. */
export class Call {
  txn: Txn | undefined = undefined
  forUpdate = false
  noOverwrite = false
  /** For `has`: a large value is left unread. */
  skipsValue = false
  /** For `getMany`: what a reader with no locks and no snapshot of its own reads through. */
  snapshot: Visibility | undefined = undefined
  /** For `getAt`. */
  recordNumber = 0
  readonly key = new Bytes()
  /** What to write, or what was read. */
  readonly value = new Bytes(128)
}
