/**
 * The control block: what the supervisor and every thread share besides the actors' regions. It outlives a restart.
 *
 * 1. A thread alone writes its gate word and its counters. Anyone may read them.
 * 2. A thread touches a region only while its gate word is not `Outside` and the state word equals its epoch.
 * 3. The supervisor clears the regions only after it has changed the state words and seen every live gate `Outside`.
 */

export const enum Threads {
  Max = 256,
}

/** Slot 0 means nobody. */
export const enum Slot {
  Supervisor = 1,
  Buffers = 2,
  Locks = 3,
  Transactions = 4,
  Replication = 5,
  /** The transaction actor's second thread, for group commit. */
  Commits = 6,
  FirstCaller = 8,
}

/** A positive state is the running epoch. */
export const enum State {
  Restarting = 0,
  Failed = -1,
}

export const enum Gate {
  Outside = 0,
  /** In a step that has changed nothing shared, so that the thread's death needs no recovery. */
  Reading = 1,
  Writing = 2,
  /**
   * Outside, after a stack overflow that may have left shared state half changed. Whoever sees it asks for a restart.
   */
  Broken = 3,
}

export const isInsideGate = (gate: Gate): boolean => gate === Gate.Reading || gate === Gate.Writing

export const enum Sleeper {
  Blocking = 1,
  Async = 2,
}

/** A wake-up names a channel, and only the waits on that channel are looked at. The first 32 are the topics' bits. */
export const enum Channel {
  All = 31,
  FirstNumbered = 32,
  Count = 4096,
}

/** Each group starts a cache line. */
export const enum ThreadWord {
  Gate = 0,
  Wake = 16,
  Sleepers = 17,
  Topics = 18,
  Bell = 19,
  NodeThreadId = 20,
  /** Tells the slot's present member from all its others. 0 while it has none. */
  Ticket = 21,
  /** A double: the oldest position of the thread's open change feeds, or 0. `LogRetention` has it. */
  FeedPosition = 30,
  /** A bit for each channel that has been signalled since the thread last looked. */
  Signals = 32,
  Counters = Signals + Channel.Count / 32,
  Size = Counters + 128,
}

export const enum Control {
  CallerState = 0,
  /** Actors get the new epoch first, and recover while callers still wait. */
  ActorState = 1,
  SlotsUsed = 2,
  /** Not 0 while a profile is recorded. */
  Profiling = 3,
  /** 1 if the coming restart is for a caller's stack overflow, which does not count as a crash. */
  Overflowed = 4,
  /** The second of the clock at which the engine began to close under other processes, whose feeds will go on. */
  SessionsCutAt = 5,
  /** These two go on counting under the next supervisor. */
  LastEpoch = 6,
  LastTicket = 7,
  StatMutex = 16,
  FailureClaimed = 17,
  FailureText = 32,
  FailureTextWords = 256,
  Baselines = 288,
  Threads = 416,
  Size = Threads + 256 * ThreadWord.Size,
}

/** Doubles in each thread's slot, summed on read. A region's nowait count follows its wait count. */
export const enum Counter {
  BufferRegion = 0,
  LockRegion = 2,
  TxnRegion = 4,
  LogRegion = 6,
  ReplicationRegion = 8,
  ControlRegion = 10,
  Begins = 12,
  Commits,
  Aborts,
  Restores,
  LockRequests,
  LockReleases,
  LockNoWaits,
  LockConflicts,
  Deadlocks,
  LockTimeouts,
  TxnTimeouts,
  LocksPassed,
  AdmissionWaits,
  PageHits,
  PageMisses,
  PagesRead,
  PagesWritten,
  PageFlushes,
  Evictions,
  LogBytesWritten,
  LogSyncs,
  WriterDelays,
  ArchiveFailures,
  ArchiveGaps,
  Messages,
  Restarts,
  ReplicationSent,
  ReplicationProcessed,
  Rerequests,
  Elections,
  ExpiredRecords,
  SequenceBlocks,
  SessionsBegun,
  SessionsEnded,
  SessionCalls,
  Max = 64,
}

/** What an actor is asked for by a ring of its bell. */
export const enum Bell {
  Evict = 1,
  ReadPages = 2,
  Detect = 4,
  GrowTable = 8,
  SyncLog = 16,
  Maintain = 32,
  StateChanged = 64,
  WarmSlabs = 128,
  Ship = 256,
  RequestWaitChanged = 512,
  SurveySites = 1024,
  WriteLog = 1 << 14,
  Checkpoint = 1 << 17,
}

/** Events that are told to every thread that waits for one. */
export const enum Topic {
  None = 0,
  Log = 1,
  Pages = 2,
  Queues = 4,
  /** The replication group has acknowledged more, or the site has opened as master. */
  Group = 8,
  /** A writer has finished while a change feed waits for one. */
  Feed = 1 << 8,
}

export const threadWord = (slot: number): number => Control.Threads + slot * ThreadWord.Size
