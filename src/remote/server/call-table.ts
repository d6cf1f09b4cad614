import { ClowderError } from '../../common/errors.js'
import { describeValue } from '../../common/printable.js'
import { VERSION } from '../../common/version.js'
import { malformed } from '../frames.js'
import { METHODS, type Method } from '../protocol.js'

interface Entry<Session> {
  readonly method: Method
  readonly checks: ReadonlyArray<(value: unknown) => boolean>
  readonly call: (session: Session, ...args: unknown[]) => unknown
}

/** The methods that a server has. */
export class CallTable<Session> {
  private readonly entries = new Map<unknown, Entry<Session>>()

  constructor(calls: { readonly [M in Method]?: (session: Session, ...args: never[]) => unknown }) {
    for (const [method, call] of Object.entries(calls) as Array<[Method, Entry<Session>['call']]>) {
      this.entries.set(method, { method, checks: METHODS[method], call })
    }
  }

  /** Throws unless there is such a method, and the arguments fit it. */
  find(method: unknown, args: unknown[]): Entry<Session> {
    const entry = this.entries.get(method)
    if (!entry) {
      throw new ClowderError(
        'DB_VERSION_MISMATCH',
        `the process that owns the environment runs clowderdb ${VERSION}, which has no call ${describeValue(method)}`,
      )
    }
    const { checks } = entry
    for (let index = 0; index < checks.length; index++) {
      if (!checks[index](args[index])) throw malformed(`argument ${index + 1} of ${entry.method} is of the wrong type`)
    }
    return entry
  }
}
