// An archive is a directory of log files, and an index that says which positions they hold.
//
// 1. All that the index lists is durable, and was final in the environment. Bytes past its last span mean nothing.
// 2. A span is one unbroken run of one history, and ends where a record ends. A second span follows log that was lost.
import { crc32 } from 'node:zlib'
import type { LogFiles } from '../../regions/log/log-files.js'
import type { Log } from '../../regions/log/log.js'
import { LogLimit } from '../../regions/log/record-layout.js'
import type { Directory } from '../../runtime/fs/directory.js'
import { Magic } from '../../runtime/fs/format.js'
import { decodeSealed, encodeSealed } from '../control-file.js'

export const ARCHIVE_INDEX = 'archive.index'

export interface LogSpan {
  from: number
  to: number
}

export function readArchiveIndex(directory: Directory): LogSpan[] | undefined {
  return (decodeSealed(directory, ARCHIVE_INDEX, Magic.Archive) as { spans: LogSpan[] } | undefined)?.spans
}

export function writeArchiveIndex(directory: Directory, spans: LogSpan[]): void {
  directory.replaceWhole(ARCHIVE_INDEX, encodeSealed(Magic.Archive, { spans }))
}

/**
 * Two logs that have the same bytes before a position are one history up to there. Each record's checksum depends on
 * its position, and each commit has its time, so this many bytes are evidence enough.
 */
const EVIDENCE_BYTES = 8192

/** The evidence before `to` in a log that starts at `start`. A log that was copied starts with filler. */
export const evidenceBefore = (to: number, start: number): LogSpan => ({
  from: Math.min(to, Math.max(to - EVIDENCE_BYTES, start + LogLimit.Alignment)),
  to,
})

/** For a backup. Nothing keeps the log before its checkpoint, so a file of that may go while this reads. */
export function readEvidence(log: Log, to: number): LogSpan & { checksum: number } {
  for (;;) {
    const span = evidenceBefore(to, log.start)
    try {
      return { ...span, checksum: checksumOf(log.files, span) }
    } catch (error) {
      if (log.start <= span.from) throw error
    }
  }
}

export function checksumOf(files: LogFiles, { from, to }: LogSpan): number {
  const bytes = Buffer.allocUnsafe(to - from)
  files.read(bytes, 0, bytes.length, from)
  return crc32(bytes)
}
