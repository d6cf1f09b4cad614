import { EngineStats } from '../../observe/stats/engine-stats.js'
import { listLocks } from '../../observe/stats/lock-listing.js'
import { lockTableLines, txnDetailLines } from '../../observe/stats/print.js'
import type { StatusBoard } from '../../replication/status-board.js'
import type { BackendStats } from '../backend.js'
import type { EngineClient } from './engine-client.js'

export function localStats(client: EngineClient, board: StatusBoard): BackendStats {
  const stats = new EngineStats(client.engine)
  const { defaults, txnTimeoutMs } = client.scope
  return {
    txn: (clear) => client.step(() => stats.txn(clear)),
    lock: (clear) => client.step(() => stats.lock(clear, { lockTimeoutMs: defaults.lockTimeoutMs, txnTimeoutMs })),
    buffer: (clear) => client.step(() => stats.buffer(clear)),
    log: (clear) => client.step(() => stats.log(clear)),
    rep: (clear) => client.step(() => board.stat(stats, clear)),
    actors: () => client.step(() => stats.actors()),
    txnDetailLines: () => txnDetailLines(client.step(() => stats.txnDetails())),
    lockTableLines: () => lockTableLines(client.step(() => listLocks(client.engine))),
  }
}
