import { once } from 'node:events'
import { parentPort } from 'node:worker_threads'
import { OwnerDialler, Relay } from '../src/remote/client/link-thread.js'
import type { LinkStart } from '../src/remote/client/link.js'

async function main(): Promise<void> {
  const [start] = (await once(parentPort!, 'message')) as [LinkStart]
  const { target } = start
  if ('owner' in target) await new Relay(start, new OwnerDialler(target.owner, target.firstTimeoutMs)).run()
}

void main()
