import { once } from 'node:events'
import { parentPort } from 'node:worker_threads'
import { OwnerDialler, Relay } from '../src/remote/client/link-thread.js'
import type { LinkStart } from '../src/remote/client/link.js'
import { MasterDialler } from '../src/remote/client/master-dialler.js'

async function main(): Promise<void> {
  const [start] = (await once(parentPort!, 'message')) as [LinkStart]
  const { target } = start
  const dialler =
    'owner' in target
      ? new OwnerDialler(target.owner, target.firstTimeoutMs)
      : new MasterDialler(target.masterOf, target.isOwner)
  await new Relay(start, dialler).run()
}

void main()
