/**
 * How long threads spin, poll and nap. The figures rest on these costs: an atomic operation takes about 10 ns, a system
 * call 2 to 3 µs, and a sleep with its wake-up 50 µs or more.
 */

/** How often a thread looks before it sleeps. */
export const enum Spins {
  /** About as long as a small write to the log takes. Spinning longer starves a preempted owner of its core. */
  ForMutex = 600,
  /** A latch is held for one change to a page. */
  ForLatch = 1000,
  /** Some 15 µs, within which most waits between busy threads end. */
  BeforeParking = 1000,
  /** About one short transaction. A lock that is granted by then costs no deadline and no call on the actor. */
  ForGrant = 2500,
}

export const enum Naps {
  /**
   * A sleep for a mutex doubles from the first to the longest, so that a wake-up which `release` missed costs little.
   */
  FirstForMutexMs = 0.5,
  LongestForMutexMs = 32,
  /** Latches wake nobody, so a thread that has spun in vain sleeps as briefly as the system allows. */
  ForLatchMs = 0.05,
  /** After this many, a few milliseconds, it makes sure that the latch's holder has not died. */
  ForLatchPerCheck = 64,
  /** The longest pause before a transaction that has lost many times runs again. */
  LongestBeforeRetryMs = 32,
  /** Before an owner puts its files back. A program that is removing the whole directory must find it empty at the end. */
  BeforeRestoringOwnerMs = 100,
  /** Deno sends on a later turn, and drops the message if the channel has been closed by then. */
  BeforeClosingChannelMs = 20,
  /** The engine's threads stay this long after the last close, since the next open would take 100 ms to start them. */
  IdleThreadsMs = 10_000,
}

export const enum Polls {
  /** Under a profile, a thread with async transactions open looks for stalls of its event loop. A finding needs 15 ms. */
  ProfileBeatMs = 10,
  /** A waiting thread makes sure that there is still an engine to wait for. It also bounds any missed wake-up. */
  WatchMs = 100,
  /**
   * For the short states that wake nobody when they end: a write to the log, the actor's release of a commit's
   * locks, a step that a restart waits for, or a replica's redo of the catalog.
   */
  UnannouncedMs = 1,
  /** Waking a change feed costs a writer a system call, so a busy feed naps instead of asking for that more often. */
  FeedWakeMs = 1,
  /** On a full disk the actor gives up writing the log. A caller that has waited this long writes, and hears of it. */
  WriteBehindMs = 1000,
  /** The actors' periodic work. Sooner would cost idle CPU; later would let tombstones and unsynced log pile up. */
  TickMs = 100,
  IdleTickMs = 500,
  /** The system tells nobody when a descriptor is free, and a burst of connections lasts longer than this. */
  DescriptorMs = 10,
  /** A thread that could not start for want of descriptors. Each try costs tens of milliseconds. */
  SpawnMs = 100,
  /** Closed environments' address space comes back with a garbage collection, which takes about this long. */
  AddressSpaceMs = 20,
  /** A rival for the directory needs only a few system calls to win or lose. */
  RivalMs = 2,
  /** `open` waits for an owner that is starting or closing, and the delay adds to a deploy's pause. */
  OpenMs = 5,
  /** The same for a standby, whose member's calls wait meanwhile. */
  StandbyMs = 10,
  /** The owner's own `leave` and `startProfile` tell its serving thread nothing, and idle clients should know. */
  SessionNewsMs = 500,
  /** A site that forwards writes looks for a master, and an election takes many times as long. */
  MasterMs = 20,
  /** While it finds none, it checks this often whether calls have waited for too long. */
  NoMasterMs = 250,
  /** An owner's listen queue is full, and dialling sooner would keep it so. */
  BusyOwnerMs = 20,
  /** The command waits for an application that is opening or closing. Nobody notices this delay at a terminal. */
  ToolMs = 25,
  /** `open` with `waitMs` looks whether the other process has let go. Each look costs that process a connection. */
  OtherOwnerMs = 25,
  /** Often enough for an environment to stop within a second of losing its directory. */
  DirectoryMs = 400,
  /** A thread that awaits a report makes sure that the supervisor's thread has not crashed, which is rare. */
  SupervisorMs = 500,
  /** A cache that may not grow evicts all the time, and asking the system costs more than an eviction. */
  FreeMemoryMs = 1000,
  /** A checkpoint or an archive that has failed is tried again. Somebody must first free space or repair the disk. */
  FailedDiskMs = 1000,
  /** A round of archiving costs several syncs. With the wait for a tick, a commit is archived well within a second. */
  ArchiveMs = 250,
  /** The receipts of sessions' commits are kept for days, so an hour more or less does not matter. */
  OldReceiptsMs = 3_600_000,
}

/** Garbage collections, which give back the memory of closed environments. */
export const enum Collecting {
  /** A little memory waits this long for more, so that a run of small environments shares a collection. */
  GatherMs = 2000,
  /** A collection takes a few milliseconds. If the memory is still there after this, something held on to it. */
  AgainMs = 20,
  /** The pause doubles with each try. Memory that outlasts this many is in use, and goes with a later collection. */
  Tries = 5,
  /** Handles hold the regions other than the cache, and the caller of `close` holds its handle until that has returned. */
  AfterCloseMs = 500,
  /** Every thread has had its tries by then, so an `open` that still finds no address space gives up. */
  EveryThreadMs = 3000,
}

/** Between the sites of a replication group. */
export const enum Sites {
  /** A client then applies several records together, and does not compete for a core while its master handles the ack. */
  BeforeApplyingMs = 4,
  /** A closing master looks whether its clients have its last records. On a local network they do by the first look. */
  HandoverMs = 5,
  /** The receiving end of a connection sends a byte, since TCP takes minutes to notice a peer that has vanished. */
  PulseMs = 1000,
  /** The pause doubles from the first, for a site that is restarting, to the longest, for one that is down. */
  FirstRedialMs = 50,
  LongestRedialMs = 1000,
  /** The client library's own two seconds would outlast an election. */
  NatsReconnectMs = 250,
  /** The server does not say when a refused subscription becomes allowed, and logs each refusal. */
  NatsResubscribeMs = 1000,
}

export const enum Tools {
  /** A line of progress is redrawn no more often than the eye follows, and not at all for work that ends sooner. */
  ProgressMs = 100,
  /** For work that only keeps counts. It is a little longer, so that no reading comes too early to be drawn. */
  ReadProgressMs = 110,
  /** A stress run looks at its clients, and so places its kills and its end to within this time. */
  StressRoundMs = 10,
  /** A stress client that never has to wait lets its thread's timers and messages run after this long. */
  StressClientSliceMs = 2,
  /** A stress thread that is late to stop saves what its steps have done, since it may be given up for stuck. */
  StressSaveMs = 1000,
  /** Nothing tells `explore` when a call that an actor makes begins to wait, or when a task's timer is cleared. */
  ExploreNapMs = 1,
}

/** How async calls share their thread's event loop. */
export const enum EventLoop {
  /** How long calls that never wait may run on before timers and I/O get a turn. */
  SliceMs = 1,
  /** Reading the clock costs a tenth of a small call. */
  CallsPerClockRead = 32,
  /** A lone commit looks at the log on each turn for this long, which a fast disk's sync fits in. */
  LookEachTurnMs = 0.4,
  /** After that has been in vain, this many commits sleep at once, so that a slow disk costs next to no CPU. */
  SleepsAfterVainTurns = 16,
}

export const enum Turns {
  /** Some hundred short transactions, so that the wake-up and the cold caches at a change of thread cost a tenth. */
  SliceMs = 2,
  /** How often the first in line looks whether the holder has gone idle. */
  LookMs = 0.25,
  /** A transaction that keeps the turn this long loses it. That is longer than the system takes a core away. */
  StuckMs = 10,
  /** The first in line may have died. */
  LongestInLineMs = 100,
  /** How long a thread takes turns before it tries without. Each relapse doubles it, so that such tries cost little. */
  FirstSpellMs = 20,
  LongestSpellMs = 1000,
  /** Crowding within this time of a spell's end is a relapse. */
  RememberedMs = 50,
}

export const enum Batching {
  /** A thread with many commits under way asks for a sync after this many, so that the disk and the thread overlap. */
  CommitsPerRing = 32,
  /** After a write that was put off has found no company, this many are made at once. Each try costs a microsecond. */
  WritesAfterLoneTry = 64,
}

export const enum Admitting {
  /** With this much idle time and few retries, more may run. A deadlock is broken well within it. */
  WindowMs = 10,
  /**
   * A transaction that finds the table full waits for room until none has ended for this long, and then gets ENOMEM.
   */
  FullTableMs = 10_000,
}

export const enum CommitActor {
  /** Callers that commit in a loop ring again within this time, so the thread spins for them. */
  NextCommitMs = 0.15,
  /** After a spin that caught no commit, this many groups go without one. */
  GroupsAfterVainSpin = 8,
  /** How long messages may wait while the thread spins from one group to the next. */
  RunMs = 2,
  /**
   * How long a caller has to finish its own commit once that is safe. Its event loop may be frozen, and it holds locks.
   */
  StrandedMs = 5,
}

export const enum LockActor {
  /** A grant can close a cycle with no new wait to announce it, so the actor looks at all waiters this often. */
  LookAgainMs = 50,
  /** After such a look it rests this many times as long as the look took, so that thousands of waiters cost little. */
  RestPerLook = 10,
  LongestRestMs = 250,
}
