import { fileIdOfName } from '../../regions/buffer/file-id.js'
import { logFileHeader, logFileName } from '../../regions/log/log-files.js'
import { LogFileField } from '../../regions/log/log-layout.js'
import { LogLimit } from '../../regions/log/record-layout.js'
import type { Directory } from '../../runtime/fs/directory.js'
import type { Piece } from '../log-pieces.js'
import type { RestorePlan } from './restore-plan.js'

const PIECE_BYTES = 1024 * 1024
const LOG_FILE_BYTES = 8 * PIECE_BYTES

/**
 * The backup's data files, and a log that goes on with the archive's. Together they are what a crash could have left.
 */
export function* restoredPieces(plan: RestorePlan): Generator<Piece> {
  const { directory } = plan.backup.files
  for (const name of directory.list()) if (fileIdOfName(name) !== undefined) yield* piecesOfFile(directory, name)
  const { neededFrom } = plan.targetCheckpoint
  // The tail of a log is the last file that starts before its end, even if it has no record.
  let first = neededFrom - LogLimit.Alignment
  yield startLogFile(first, LogLimit.Alignment)
  for (let lsn = neededFrom; lsn < plan.end;) {
    if (lsn - first >= LOG_FILE_BYTES) yield startLogFile((first = lsn), 0)
    const [source, end] = lsn < plan.backupEnd ? [plan.backup, plan.backupEnd] : [plan.archive, plan.end]
    const bytes = Buffer.allocUnsafe(Math.min(PIECE_BYTES, end - lsn))
    source.files.read(bytes, 0, bytes.length, lsn)
    yield { file: logFileName(first), position: LogFileField.Records + lsn - first, bytes }
    lsn += bytes.length
  }
}

const startLogFile = (first: number, fillerBytes: number): Piece => ({
  file: logFileName(first),
  position: 0,
  bytes: Buffer.concat([logFileHeader(first), Buffer.alloc(fillerBytes)]),
})

function* piecesOfFile(directory: Directory, name: string): Generator<Piece> {
  const file = directory.open(name, false)
  try {
    for (let position = 0, size = file.size(); position < size; position += PIECE_BYTES) {
      const bytes = Buffer.allocUnsafe(PIECE_BYTES)
      yield { file: name, position, bytes: bytes.subarray(0, file.read(bytes, 0, bytes.length, position)) }
    }
  } finally {
    file.close()
  }
}
