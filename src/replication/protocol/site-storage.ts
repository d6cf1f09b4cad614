import type { History } from './history.js'
import type { MemberList } from './members.js'

/** What a site must remember across a crash, besides its log. */
export interface SiteState {
  generation: number
  /** The ballot that got this site's vote in `generation`, or 0. */
  vote: number
  history: History
  /** Once the group has added or removed a site. */
  list?: MemberList
}

/** Whole log records. */
export interface LogChunk {
  bytes: Uint8Array
  /** The position of the last commit or prepare among them, or 0. */
  permanent: number
}

/** Reads a copy of the environment while writers go on. The log that the copy needs is kept until `close`. */
export interface CopyReader {
  /**
   * The next piece, or, after the last one, the position at which the copied log ends. After 'later', the host ticks
   * the site when it is worth asking again. After 'lost' the copy cannot be completed.
   */
  next(): Uint8Array | number | 'later' | 'lost'
  close(): void
}

/** Builds a copy beside the site's own data, which stays whole and in force until `install`. */
export interface CopyWriter {
  /**
   * What the source needs to know in order to leave out what this site has already, or undefined for a whole copy.
   * After 'later', the host ticks the site when it is worth asking again.
   */
  basis(): Uint8Array | 'later' | undefined
  write(piece: Uint8Array): void
  /** Whether some of what the basis promised has turned out to be gone, so that the copy cannot be completed. */
  isSpoilt(): boolean
  /** Replaces data, log and state in one step: a crash leaves all of the old or all of the new. */
  install(state: SiteState): void
  discard(): void
}

/** All that the protocol knows of the engine. Positions are byte positions in the log, on record boundaries. */
export interface SiteStorage {
  /** Undefined if the directory is in no group. */
  loadState(): SiteState | undefined
  /** On disk when it returns. */
  saveState(state: SiteState): void
  /** Whether nothing was ever stored here. */
  isBlank(): boolean

  /** The oldest position that can still be read. */
  logStart(): number
  logEnd(): number
  durableEnd(): number
  /** At least one record, and more while they fit in `maxBytes`. `from` is below `logEnd`. */
  read(from: number, maxBytes: number): LogChunk
  /**
   * Adds the master's records at `logEnd`. EINVAL, with nothing added, if they are not sound records for that place.
   */
  append(bytes: Uint8Array): void
  sync(): void
  /** Starts a sync and does not wait. The host calls the site's `endBatch` when it is done. */
  requestSync(): void
  /** Commits that end at or before `position` are final, and readers may see them. It never moves back. */
  acknowledge(position: number): void
  /** Asks that log from `position` on be kept, within `maxRetainedLog`. */
  retain(position: number): void
  /** Keeps the log from `position` on, however long it is. */
  holdUnshipped(position: number): void
  /** No reader of this site, present or future, sees the data as it was before this position. */
  oldestVisible(): number
  /** On a master: keeps the versions that its clients' readers may need, within `maxRetainedLog`. */
  spareVersions(oldestVisible: number): void

  /**
   * Has a record written that opens the generation, and what the last master left unfinished rolled back. It may do so
   * later.
   */
  promote(generation: number): void
  /** After it, this site writes no log of its own. */
  demote(): void
  /** While it is set, a commit waits before it is logged. */
  holdCommits(isHeld: boolean): void
  /** Whether a commit that came before the hold has yet to be logged. */
  isCommitting(): boolean

  /** It may leave out what the basis says that the receiver has. */
  readCopy(basis?: Uint8Array): CopyReader
  /** This site's log is the same as the source's up to `sharedEnd`, which is 0 if they are not known to share any. */
  writeCopy(sharedEnd: number): CopyWriter
}
