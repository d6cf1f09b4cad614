/** Something that has taken parts of its handle's backend, and must take them again if another replaces that. */
export interface BackendUser<Backend = never> {
  useBackend(backend: Backend): void
}

const FIRST_SWEEP = 64

/** It keeps none of them alive, since a program may open a database for each request. */
export class BackendUsers {
  private users: Array<WeakRef<BackendUser>> = []
  private sweepAt = FIRST_SWEEP

  add(user: BackendUser): void {
    if (this.users.push(new WeakRef(user)) < this.sweepAt) return
    this.users = this.users.filter((each) => each.deref())
    this.sweepAt = Math.max(FIRST_SWEEP, 2 * this.users.length)
  }

  /** A backend is replaced only once. */
  notify(backend: object): void {
    for (const user of this.users.splice(0)) user.deref()?.useBackend(backend as never)
  }
}
