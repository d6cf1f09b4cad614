import { MessagePort, type BroadcastChannel } from 'node:worker_threads'

export type Channel = MessagePort | BroadcastChannel

/**
 * Listens for the data of a channel's messages, and returns the way to stop. It makes no MessageEvent where it can: from
 * Node 22 on, the first one loads all of `fetch` and TLS, which costs each thread as much as its own start.
 */
export function onMessage<T>(channel: Channel, listener: (data: T) => void): () => void {
  const port = channel instanceof MessagePort ? channel : portInside(channel)
  if (port) {
    port.on('message', listener)
    return () => void port.off('message', listener)
  }
  const onEvent = (event: Event): void => listener((event as MessageEvent).data as T)
  const target = channel as unknown as EventTarget
  target.addEventListener('message', onEvent)
  return () => target.removeEventListener('message', onEvent)
}

/** Node's own listener on it is what makes the events. A runtime that has no such port gets events. */
function portInside(channel: BroadcastChannel): MessagePort | undefined {
  const fields = Object.getOwnPropertySymbols(channel).map((key) => Reflect.get(channel, key) as unknown)
  return fields.find((field) => field instanceof MessagePort)?.removeAllListeners('message')
}
