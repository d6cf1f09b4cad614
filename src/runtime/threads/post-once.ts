import { BroadcastChannel } from 'node:worker_threads'
import { setTimeout } from '../clock.js'

/** Deno sends on a later turn, and drops the message if the channel has been closed by then. */
const CLOSE_AFTER_MS = 20

/** Sends one message to whoever listens on the channel. */
export function postOnce(name: string, message: unknown): void {
  const channel = new BroadcastChannel(name)
  try {
    channel.postMessage(message)
  } finally {
    setTimeout(() => channel.close(), CLOSE_AFTER_MS).unref()
    channel.unref()
  }
}
