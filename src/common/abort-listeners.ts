import { cached } from './lists.js'

/** The calls that wait under each signal. They share a listener, since Node warns of a leak past ten. */
export class AbortListeners {
  private readonly signals = new Map<AbortSignal, { callbacks: Set<() => void>; listener: () => void }>()

  /** Returns the function that stops listening. */
  add(signal: AbortSignal, callback: () => void): () => void {
    const { callbacks, listener } = cached(this.signals, signal, () => {
      const callbacks = new Set<() => void>()
      const listener = (): void => callbacks.forEach((each) => each())
      signal.addEventListener('abort', listener)
      return { callbacks, listener }
    })
    callbacks.add(callback)
    return () => {
      if (!callbacks.delete(callback) || callbacks.size > 0) return
      this.signals.delete(signal)
      signal.removeEventListener('abort', listener)
    }
  }
}
