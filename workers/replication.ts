import { once } from 'node:events'
import { BroadcastChannel, parentPort, threadId } from 'node:worker_threads'
import type { ReplicationStart } from '../actors/supervisor/replication-thread.js'
import { ReplicationManager } from '../actors/replication/replication-manager.js'
import { codeOf } from '../src/common/errors.js'
import { Engine } from '../src/engine/engine.js'
import { Peer, serve } from '../src/engine/rpc.js'
import { loadOwnFileSystem } from '../src/engine/own-file-system.js'
import { Counter, ThreadWord, threadWord } from '../src/runtime/memory/control-layout.js'
import { noticeChannelOf } from '../src/replication/service.js'

// This one means that the supervisor is about to end this thread. Any other error is a crash.
process.on('uncaughtException', (error) => {
  if (codeOf(error) !== 'DB_RUNRECOVERY') throw error
})

async function main(): Promise<void> {
  const [start] = (await once(parentPort!, 'message')) as [ReplicationStart]
  const engine = new Engine(start, await loadOwnFileSystem(start.settings))
  const { thread } = engine
  thread.control.words[threadWord(start.slot) + ThreadWord.NodeThreadId] = threadId
  const notices = new BroadcastChannel(noticeChannelOf(start.settings))
  const actor = new ReplicationManager(engine, new Peer(start.transactions), (notice) => notices.postMessage(notice))
  serve(actor, start.serves, () => thread.counters[Counter.Messages]++)
  void thread.answerBell((bells) => void actor.answer(bells))
}

void main()
