import { BroadcastChannel } from 'node:worker_threads'
import { setTimeout } from '../clock.js'
import { Naps } from '../memory/pacing.js'

// In Deno a channel hears nothing if it is made just after the last one of its thread has closed. So one stays open.
if (process.versions.deno) Object.assign(new BroadcastChannel('clowderdb-idle'), { onmessage: () => {} }).unref()

/** Sends one message to whoever listens on the channel. */
export function postOnce(name: string, message: unknown): void {
  const channel = new BroadcastChannel(name)
  try {
    channel.postMessage(message)
  } finally {
    setTimeout(() => channel.close(), Naps.BeforeClosingChannelMs).unref()
    channel.unref()
  }
}
