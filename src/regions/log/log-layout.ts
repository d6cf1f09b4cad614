/**
 * The log's part of the transaction actor's region, at its front.
 *
 * 1. Start ≤ Durable ≤ Written ≤ End, and each only grows. The ring holds every byte from Written to End.
 * 2. End moves under the append mutex, after a whole record is in the ring: so the ring can be salvaged at any moment.
 * 3. Written and Zeroed move under the write mutex; Durable under the sync mutex.
 * 4. Mutexes are taken in the order sync, write; append is taken alone, and may be taken under a page latch.
 */
export const enum LogWord {
  AppendMutex = 0,
  End = 2,
  /** Where the newest commit ends that did more than remove expired records. The disk is owed the log up to here. */
  CommitsEnd = 4,
  /** How many records other than commits have been redone or appended in this epoch, and what each adds to the load. */
  Changes = 6,
  ChangeWeight = 8,
  WriteMutex = 16,
  Written = 18,
  /** The current file's blocks are allocated up to this position. */
  Zeroed = 20,
  SyncMutex = 32,
  Durable = 34,
  /** The first position of the newest file whose directory entry is durable. */
  LinkedFile = 36,
  /** Where the log that a backup, and that the archive, still needs starts, or 0. `LogRetention` has them. */
  HeldForBackup = 38,
  HeldForArchive = 40,
  /** Where the archive ends, or 0 until that is known. */
  Archived = 42,
  /** The first position of the oldest file. */
  Start = 48,
  /** From here on, files start at multiples of the file size. Older ones may have been cut to another size. */
  Base = 50,
  /** The ring holds nothing older. */
  RingStart = 52,
  /** Held while the control file is replaced. It is taken alone. */
  ControlMutex = 54,
  /** A bit for each feature whose `Features` record has been appended in this epoch. */
  LoggedFeatures = 55,
  /** The load where a recovery would start, and how much it may redo, or 0 for no limit. `RecoveryLimit` has them. */
  LoadAtRedo = 56,
  MaxRecoveryLog = 58,
  /** `FeedSignals` has these two. */
  FeedSwitches = 60,
  FeedReaders = 61,
  /** 1 while the log is a replication master's, to which this site may only append copies. */
  IsCopy = 62,
  Ring = 64,
  Size = Ring + (4 * 1024 * 1024) / 4,
}

export const enum LogRing {
  Bytes = 4 * 1024 * 1024,
  /** Leaves room for a record being appended and one being read, so that what a reader misses is in a file. */
  MaxUnwritten = Bytes - 2 * 512 * 1024,
}

/** Byte offsets in a log file. */
export const enum LogFileField {
  Magic = 0,
  Version = 4,
  FirstLsn = 8,
  Checksum = 16,
  Records = 4096,
}

export const LOG_REGION_WORDS: number = LogWord.Size
