/** What the host of an actor's thread calls, besides the methods of the actor's service. */
export interface Actor {
  /** The bells that have been rung since the last call. */
  answer(bells: number): Promise<void>
  /** Stops its timers and closes its files. */
  close(): void
}
