import { printable } from '../../common/printable.js'
import { bytesLine, countLine } from '../../observe/stats/print-format.js'
import { bufferStatLines, databaseStatLines, lockStatLines, lockTableLines } from '../../observe/stats/print.js'
import { logStatLines, repStatLines, txnStatLines } from '../../observe/stats/print.js'
import type { Connection } from '../connection/connection.js'
import type { Stats } from '../operations/stat.js'

const SEPARATOR = '=-'.repeat(30) + '='

export function statLines(stats: Stats, { pid, isLive }: Connection): string[] {
  const { environment, log, lock, lockTable, buffer, rep, txn, database } = stats
  const parts = [
    environment && environmentLines(environment, isLive),
    log && logStatLines(log),
    lock && [...lockStatLines(lock), ...(lockTable ? lockTableLines(lockTable, pid) : [])],
    buffer && bufferStatLines(buffer),
    rep && repStatLines(rep),
    txn && txnStatLines(txn, pid),
    database && databaseStatLines(database),
  ]
  return parts.flatMap((lines) => (lines ? [SEPARATOR, ...lines] : [])).slice(1)
}

/** Times are ISO text, and bytes are hex. */
export function statJson(stats: Stats, { isLive }: Connection): string {
  const environment = stats.environment && { ...stats.environment, pid: isLive ? stats.environment.pid : null }
  function replace(this: Record<string, unknown>, name: string, value: unknown): unknown {
    const original = this[name]
    return original instanceof Uint8Array ? Buffer.from(original).toString('hex') : value
  }
  return JSON.stringify({ ...stats, environment }, replace, 2)
    .split('\n')
    .map(printable)
    .join('\n')
}

function environmentLines(stat: NonNullable<Stats['environment']>, isLive: boolean): string[] {
  return [
    `${printable(stat.home)}\tEnvironment home`,
    `${isLive ? stat.pid : 'none'}\tProcess that has it open`,
    bytesLine(stat.cacheSize, 'Cache size'),
    bytesLine(stat.logFileSize, 'Log file size'),
    `${stat.logAutoRemove ? 'yes' : 'no'}\tLog files are removed automatically`,
    bytesLine(stat.maxRetainedLog, 'Most log kept for snapshots and replicas'),
    bytesLine(stat.maxRecoveryLog, 'Most log that recovery may have to redo'),
    `${stat.deadlockPolicy}\tDeadlock policy`,
    ...stat.actors.flatMap(({ actor, threadId, messages, restarts }) => [
      `${threadId}\tThread of the ${actor} actor`,
      countLine(messages, `Number of messages to the ${actor} actor`),
      countLine(restarts, `Number of restarts of the ${actor} actor`),
    ]),
  ]
}
