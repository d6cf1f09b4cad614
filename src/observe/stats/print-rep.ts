import type { RepStat } from '../../api/types/index.js'
import { countLine, regionLines } from './print-format.js'

/** The lines of `db_stat -r`. */
export const repStatLines = (stat: RepStat): string[] => [
  stat.role === 'none'
    ? 'Environment not configured for replication'
    : `Environment configured as a replication ${stat.role}`,
  countLine(stat.generation, 'Current generation number'),
  countLine(stat.rerequests, 'Number of log records missed and requested'),
  stat.masterId === undefined ? 'No current master ID' : countLine(stat.masterId, 'Current master ID'),
  countLine(stat.messagesProcessed, 'Number of messages received and processed'),
  countLine(stat.messagesSent, 'Number of messages sent'),
  stat.startupDone ? 'Startup complete' : 'Startup incomplete',
  countLine(stat.elections, 'Number of elections held'),
  ...regionLines(stat),
]
