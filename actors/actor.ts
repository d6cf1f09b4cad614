/** What the host of an actor's thread calls, besides the methods of the actor's service. */
export interface Actor {
  /** The bells that have been rung since the last call. */
  answer(bells: number): Promise<void>
  /**
   * Stops its timers, since its thread goes on for other environments. Its steps, file calls and calls to other actors
   * all fail by now. If it touches a region outside steps, it resolves only when that work has ended.
   */
  close(): void | Promise<void>
}
