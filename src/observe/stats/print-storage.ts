import { printable } from '../../common/printable.js'
import type { BufferCounts, BufferStat, LogStat } from '../../api/types/index.js'
import { bytesLine, countLine, percentLine, regionLines } from './print-format.js'

const pageTrafficLines = (counts: BufferCounts): string[] => [
  percentLine(counts.hits, 'Requested pages found in the cache', counts.hits, counts.hits + counts.misses),
  countLine(counts.misses, 'Requested pages not found in the cache'),
  countLine(counts.pagesRead, 'Pages read into the cache'),
  countLine(counts.pagesWritten, 'Pages written from the cache to the backing file'),
  countLine(counts.flushes, 'Cache flushes'),
]

/** The lines of `db_stat -m`. */
export const bufferStatLines = (stat: BufferStat): string[] => [
  bytesLine(stat.cacheSize, 'Total cache size'),
  ...pageTrafficLines(stat),
  countLine(stat.evictions, 'Pages forced from the cache'),
  countLine(stat.dirtyPages, 'Current dirty page count'),
  ...regionLines(stat),
  ...Object.entries(stat.databases).flatMap(([name, counts]) => [
    `Pool File: ${printable(name)}`,
    ...pageTrafficLines(counts),
  ]),
]

/** The lines of `db_stat -l`. */
export const logStatLines = (stat: LogStat): string[] => [
  bytesLine(stat.bytesWritten, 'Log bytes written'),
  countLine(stat.syncs, 'Total log file flushes'),
  `${stat.current.file}\tCurrent log file number`,
  `${stat.current.offset}\tCurrent log file offset`,
  `${stat.durable.file}\tOn-disk log file number`,
  `${stat.durable.offset}\tOn-disk log file offset`,
  countLine(stat.files, 'Number of log files'),
  ...regionLines(stat),
]
