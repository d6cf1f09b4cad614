import { EventEmitter } from 'node:events'
import { invalid } from '../common/errors.js'
import { is } from '../common/options/options.js'
import { describeValue } from '../common/printable.js'

type Listener = Parameters<EventEmitter['on']>[1]

const EVENTS = is.oneOf('master', 'client', 'startupDone', 'newMaster')
/** Node's `events.once` and `events.on` listen for 'error' too, which never comes. The others are any emitter's own. */
const TOLERATED: unknown[] = ['error', 'newListener', 'removeListener']

function checkListener(event: unknown, listener: unknown): void {
  if (!EVENTS.accepts(event) && !TOLERATED.includes(event)) {
    throw invalid(`the event must be ${EVENTS.expected}, not ${describeValue(event)}`)
  }
  if (typeof listener !== 'function') throw invalid(`a listener must be a function, not ${describeValue(listener)}`)
}

/** An emitter that refuses events which replication does not have. `once` and its like go through these methods. */
export class ReplicationEvents extends EventEmitter {
  readonly #beforeListening: () => void

  constructor(beforeListening: () => void) {
    super()
    this.#beforeListening = beforeListening
  }

  override on(event: string | symbol, listener: Listener): this {
    checkListener(event, listener)
    this.#beforeListening()
    return super.on(event, listener)
  }

  override addListener(event: string | symbol, listener: Listener): this {
    return this.on(event, listener)
  }

  override prependListener(event: string | symbol, listener: Listener): this {
    checkListener(event, listener)
    this.#beforeListening()
    return super.prependListener(event, listener)
  }

  override off(event: string | symbol, listener: Listener): this {
    checkListener(event, listener)
    return super.off(event, listener)
  }
}
