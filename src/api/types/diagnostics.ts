/** What every message on the `clowderdb:` channels of node:diagnostics_channel has. */
export interface DiagnosticsEvent {
  /** The real path of the environment's directory. */
  home: string
  /** When it happened. A busy thread hears of it later. */
  time: Date
  /** Earlier events of this channel that were dropped, because this thread's event loop was too far behind. */
  missed: number
}

export interface DeadlockEvent extends DiagnosticsEvent {
  /** The id of the transaction or locker whose request was refused. */
  victim: number
  /** Starts at the victim. Each waits for the next. At most 16 are listed. */
  cycle: Array<{ locker: number; name?: string }>
  /** The start of the victim's error message, which names the keys. */
  message: string
}

export interface CheckpointEvent extends DiagnosticsEvent {
  durationMs: number
  /** Bytes of log between the checkpoint before and this one. */
  logBytes: number
}

export interface RecoveryEvent extends DiagnosticsEvent {
  /** 'open' after a stop that was not clean; 'restart' while open, as after a thread's death inside the engine. */
  cause: 'open' | 'restart'
  durationMs: number
  /** Bytes of log that were redone. */
  logBytes: number
}

export interface RoleEvent extends DiagnosticsEvent {
  role: 'none' | 'master' | 'client'
  masterId?: number
  generation: number
}

export interface ArchiveEvent extends DiagnosticsEvent {
  message: string
  /**
   * True if `logArchive` cannot be written or has lost log, which is also a process warning. False once it works again.
   */
  isWarning: boolean
}

/** The message of the channel `clowderdb:<key>`. */
export interface DiagnosticsEvents {
  deadlock: DeadlockEvent
  checkpoint: CheckpointEvent
  recovery: RecoveryEvent
  role: RoleEvent
  archive: ArchiveEvent
}
