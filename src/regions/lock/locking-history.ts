import type { Requester } from './lock-table.js'

/** After each this many key locks, a transaction replaces them with the zones that they cover. */
export const ESCALATION_STEP = 16384
/** After each this many scanned ranges, a transaction checks whether it should merge them. */
export const FEWEST_SCANS_MERGED = 128

/** What a transaction tree remembers about its locking, in private. */
export class LockingHistory {
  /** How many key locks and scanned ranges it has, roughly. */
  locks = 0
  scans = 0
  mergeKeysAt = ESCALATION_STEP
  mergeScansAt = 2 * FEWEST_SCANS_MERGED
  /** Hashes of the keys that it had to wait to write. A retry takes their write locks when it first reads them. */
  contested: Set<number> | undefined = undefined
  /** The last database in which it had to wait to write while ranges were locked there, or 0. */
  crowdedFile = 0
  /** The range that was last extended, which is still there for as long as its scanner makes requests. */
  private lastScan = 0
  private lastScanner: Requester | undefined = undefined
  private lastScanLine = 0

  lastScanOf(scanner: Requester, line: number): number {
    return scanner === this.lastScanner && line === this.lastScanLine ? this.lastScan : 0
  }

  noteScan(scanner: Requester, line: number, range: number): void {
    this.lastScanner = scanner
    this.lastScanLine = line
    this.lastScan = range
  }

  forgetScans(): void {
    this.lastScanner = undefined
    this.scans = 0
  }
}

export interface RecordRequester extends Requester {
  readonly id: number
  readonly history: LockingHistory
}
