/**
 * The replication actor's region: this site's place in its group. It outlives a restart, and is all zeros in an
 * environment that is in no group. Every word has one writer, so readers need no mutex, except as noted.
 *
 * 1. `Role` goes from None or Client to Opening to Master within an epoch. Every other change of it takes a restart,
 *    so a transaction that began on a master has ended before the site is a client.
 * 2. A client appends no record of its own, and its pages hold exactly the records before `Applied`.
 * 3. A commit that waits for other sites is finished, on any site, only once it ends at or before `Acknowledged`.
 * 4. A master removes a tombstone only after an `Acknowledged` record has announced an oldest visible position past it.
 * 5. A commit raises `Committers` and then reads `HoldsCommits`; the actor sets that and then reads `Committers`. So once
 *    it has read 0, no commit or prepare record is appended until it lets go.
 */
export const enum GroupWord {
  /** Written by the transaction actor. */
  Role = 0,
  /** Raised when the files are replaced by another site's, which makes earlier positions meaningless. */
  Lineage = 1,
  /** The rest is written by the replication actor, or by recovery. The role that the next recovery takes up. */
  WantedRole = 2,
  /** Tells the supervisor that the coming restart is no crash. */
  WantsRestart = 3,
  Waits = 4,
  /** The thread on whose event loop the application's `send` runs, or 0. */
  TransportSlot = 5,
  IsClosing = 6,
  /** Set while a master hands over. */
  HoldsCommits = 7,
  AckTimeoutMs = 8,
  /** Where the first master's log starts. Rule 4 does not hold before it. */
  FirstTermStart = 10,
  /** A bit for each feature that the control file lists, in a group or not. Written under the control file's mutex. */
  RequiredFeatures = 12,
  /** While a master surveys its group: the features that every site knows, and a site that lacks some, or NO_SITE. */
  SharedFeatures = 13,
  SiteLackingFeatures = 14,
  /** Written by recovery: the epoch in which `Lineage` was last raised. */
  LineageEpoch = 15,

  /** Doubles, each 0 for none. */
  Acknowledged = 16,
  Applied = 18,
  /** Log that other sites lack: kept within `maxRetainedLog`. */
  RetainFrom = 32,
  /** Log that is yet to be shipped: always kept. */
  ShipFrom = 34,
  /** On a client, where its master's log ends. On a master, how far the log is on its slowest client's disk. */
  LagMark = 36,

  /** Set from a `join` with `forwardWrites` until `leave`. */
  ForwardsWrites = 38,
  /** Set if `acks` makes sure that every later master has what is acknowledged. */
  KeepsAcknowledged = 39,

  /** Changed by any thread: the commits that are being logged. */
  Committers = 40,

  /** Guards the words from here on, which any thread may read, and `setRequest` write. */
  Mutex = 48,
  IsMaster = 49,
  HasMaster = 50,
  MasterId = 51,
  StartupDone = 52,
  Generation = 54,
  MinRequestMicroseconds = 56,
  MaxRequestMicroseconds = 58,
  /**
   * The length of the calls that put this site in touch with its group, and those calls, for a supervisor that takes
   * over.
   */
  EntryBytes = 60,
  /** The length of `Members`. */
  MembersBytes = 61,
  Entry = 64,
  /** The group's members, serialized. */
  Members = Entry + 64 * 1024,
  /** A double for each member, in their order: how far the log is on its disk. It changes without the mutex. */
  MembersDurable = Members + 48 * 1024,
  Size = MembersDurable + 512,
}

export const NO_SITE = -1
export const GROUP_REGION_WORDS: number = GroupWord.Size

/** For a restart: the mutex's holder may be dead. */
export function clearGroupMutex(buffer: SharedArrayBuffer): void {
  new Int32Array(buffer)[GroupWord.Mutex] = 0
}

export const enum Role {
  None,
  Client,
  /**
   * A new master, until the group has acknowledged the commits that it inherited. They hold no locks, so it admits no
   * writer.
   */
  Opening,
  Master,
}

/** What a commit on the master waits for. */
export const enum Waits {
  Nothing,
  /** The application's `send`, whose outcome does not matter. */
  Sending,
  OtherSites,
}
