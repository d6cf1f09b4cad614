import { Bytes } from '../../common/bytes.js'
import type { Txn } from '../../regions/txn/txn.js'
import type { Visibility } from '../../regions/txn/visibility.js'

/** What stands in the place of an expiry time. */
export const enum Expiry {
  Never = 0,
  /** Whatever time the record has, if it is there. */
  Keep = -1,
}

/** Makes a record's new value from its old one, for `update` and `increment`. */
export interface Edit {
  /** Whether it runs a caller's own code, which must not run inside the gate. */
  readonly isCallers: boolean
  /** Finds the old value in the call, if there is one, and leaves the new one there. It must not throw. */
  run(found: boolean, call: Call): Edited
}

export const enum Edited {
  Unchanged,
  Replaced,
  Deleted,
}

/** The arguments of one operation, encoded. A thread reuses one, until an operation that has to wait keeps it. */
export class Call {
  txn: Txn | undefined = undefined
  forUpdate = false
  noOverwrite = false
  /** For `has`: the value is left unread. */
  skipsValue = false
  /** For `getMany`: what a reader with no locks and no snapshot of its own reads through. */
  snapshot: Visibility | undefined = undefined
  /** For `put`: the time of day, in whole milliseconds, or an `Expiry`. */
  expiresAt: number = Expiry.Never
  /** For `update`. */
  edit: Edit | undefined = undefined
  /** For `getAt`. */
  recordNumber = 0
  readonly key = new Bytes()
  /** What to write, or what was read. */
  readonly value = new Bytes(128)
}
