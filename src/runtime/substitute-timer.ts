import { MessageChannel, type MessagePort } from 'node:worker_threads'

/** What the engine uses of Node's `Timeout`. */
export interface Timer {
  ref(): Timer
  unref(): Timer
  /** Starts the delay again from now. */
  refresh(): Timer
}

/** `Atomics.waitAsync` does not keep the event loop alive, so this port does while any referenced timer runs. */
let keepAlive: MessagePort | undefined
const referenced = new Set<SubstituteTimer>()

/** A timer made of `Atomics.waitAsync`, which no test tool fakes. A delay of 0 means the event loop's next turn. */
export class SubstituteTimer implements Timer {
  private readonly callback: () => void
  private readonly delayMs: number
  private readonly repeats: boolean
  private readonly word = new Int32Array(new SharedArrayBuffer(4))
  /** The wait that will run the callback. One that has been replaced or cancelled does nothing when it ends. */
  private wait: Promise<unknown> | undefined = undefined
  private hasRef = true
  private isCancelled = false

  constructor(callback: () => void, delayMs: number, repeats: boolean) {
    this.callback = callback
    this.delayMs = delayMs
    this.repeats = repeats
    this.refresh()
  }

  ref(): this {
    this.hasRef = true
    return this.updateKeepAlive()
  }

  unref(): this {
    this.hasRef = false
    return this.updateKeepAlive()
  }

  refresh(): this {
    if (this.isCancelled) return this
    Atomics.notify(this.word, 0)
    const wait = Atomics.waitAsync(this.word, 0, 0, this.delayMs || Infinity).value as Promise<unknown>
    if (this.delayMs === 0) Atomics.notify(this.word, 0)
    this.wait = wait
    void wait.then(() => this.wait === wait && this.fire())
    return this.updateKeepAlive()
  }

  cancel(): void {
    this.isCancelled = true
    this.wait = undefined
    Atomics.notify(this.word, 0)
    this.updateKeepAlive()
  }

  private fire(): void {
    this.wait = undefined
    if (this.repeats) this.refresh()
    else this.updateKeepAlive()
    this.callback()
  }

  private updateKeepAlive(): this {
    if (this.wait && this.hasRef) referenced.add(this)
    else referenced.delete(this)
    keepAlive ??= new MessageChannel().port1.on('message', () => {})
    if (referenced.size > 0) keepAlive.ref()
    else keepAlive.unref()
    return this
  }
}
