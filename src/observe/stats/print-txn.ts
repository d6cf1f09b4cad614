import { quote } from '../../common/printable.js'
import type { ActiveTransaction, TxnStat } from '../../api/types/index.js'
import type { TxnDetails } from './engine-stats.js'
import { countLine, hex, lsnText, regionLines, threadText } from './print-format.js'

/** The lines of `db_stat -t`. Pass `pid` if the figures are another process's. */
export function txnStatLines(stat: TxnStat, pid = process.pid): string[] {
  const { lastCheckpoint, checkpointTime } = stat
  const checkpointed = lastCheckpoint.file !== 0 || lastCheckpoint.offset !== 0
  return [
    `${lsnText(lastCheckpoint)}\t${checkpointed ? 'File/offset for last checkpoint LSN' : 'No checkpoint LSN'}`,
    checkpointTime ? `${ctime(checkpointTime)}\tCheckpoint timestamp` : '0\tNo checkpoint timestamp',
    `${hex(stat.lastTxnId)}\tLast transaction ID allocated`,
    countLine(stat.maxTransactions, 'Maximum number of active transactions configured'),
    countLine(stat.active, 'Active transactions'),
    countLine(stat.peakActive, 'Maximum active transactions'),
    countLine(stat.begins, 'Number of transactions begun'),
    countLine(stat.aborts, 'Number of transactions aborted'),
    countLine(stat.commits, 'Number of transactions committed'),
    countLine(stat.restores, 'Number of transactions restored'),
    ...regionLines(stat),
    'Active transactions:',
    ...stat.transactions.flatMap((transaction) => transactionLines(transaction, pid)),
  ]
}

/** What `all` adds to them. */
export function txnDetailLines({ endOfLog, retainedBy, transactions }: TxnDetails): string[] {
  return [
    `${'=-'.repeat(24)}=`,
    `${lsnText(endOfLog)}\tFile/offset of the end of the log`,
    `${lsnText(retainedBy.lsn)}\tFile/offset of the oldest log in use, by a ${retainedBy.reason}`,
    'Locks and log records of active transactions:',
    ...transactions.map(({ id, locks, writeLocks, ageMs, firstRecord, lastRecord }) => {
      const fields = [`${id.toString(16)}: locks held ${locks}`, `write locks ${writeLocks}`]
      if (firstRecord && lastRecord) fields.push(`first LSN ${lsnText(firstRecord)}`, `last LSN ${lsnText(lastRecord)}`)
      return `\t${[...fields, `age ${ageMs} ms`].join('; ')}`
    }),
  ]
}

function transactionLines(
  { id, parentId, lsn, status, xid, name, threadId, ageMs, pid: otherPid }: ActiveTransaction,
  pid: number,
): string[] {
  const fields = [
    `${id.toString(16)}: ${status}`,
    threadText(otherPid ?? pid, threadId),
    `begin LSN: file/offset ${lsnText(lsn)}`,
  ]
  if (parentId !== 0) fields.push(`parent: ${parentId.toString(16)}`)
  if (name !== undefined) fields.push(quote(name, Infinity))
  if (ageMs >= 1000) fields.push(`age ${Math.floor(ageMs / 1000)} s`)
  const line = `\t${fields.join('; ')}`
  return xid ? [line, `\tGID: ${Buffer.from(xid).toString('hex')}`] : [line]
}

/** Local time as C prints it: "Sun Dec  6 01:23:56 2026". */
function ctime(time: Date): string {
  const [weekday, month, day, year, clock] = time.toString().split(' ')
  return `${weekday} ${month} ${day.replace(/^0/, ' ')} ${clock} ${year}`
}
