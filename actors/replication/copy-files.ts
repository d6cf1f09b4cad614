// A piece on the wire: the f64 position in its file, the u8 length of that file's name, the name, and the bytes.
// The last piece is named after the control file and holds the copy's checkpoint, as JSON.
import { viewOf } from '../../src/common/bytes.js'
import { codeOf, invalid, messageOf } from '../../src/common/errors.js'
import { checkFeatures, isNameList } from '../../src/common/features.js'
import { CONTROL_FILE, type Checkpoint } from '../../src/engine/control-file.js'
import { CopySource, type Piece } from '../../src/engine/copy-source.js'
import { CopyTarget } from '../../src/engine/copy-target.js'
import type { Engine } from '../../src/engine/engine.js'
import type { Hold } from '../../src/engine/holds.js'
import type { TransactionService } from '../../src/engine/protocol.js'
import type { Caller } from '../../src/engine/rpc.js'
import { COPY_PREFIX, encodeSiteFile, filesWithPrefix, removeFiles, SITE_FILE } from '../../src/engine/site-files.js'
import type { Directory } from '../../src/runtime/fs/directory.js'
import type { CopyReader, SiteState } from '../../src/replication/protocol/site-storage.js'

const NAME_LENGTH_AT = 8
const NAME_AT = 9

function encodePiece({ file, position, bytes }: Piece): Buffer {
  const header = Buffer.alloc(NAME_AT)
  header.writeDoubleLE(position)
  header[NAME_LENGTH_AT] = file.length
  return Buffer.concat([header, Buffer.from(file, 'latin1'), bytes])
}

function decodePiece(encoded: Uint8Array): Piece {
  const bytesAt = NAME_AT + encoded[NAME_LENGTH_AT]
  const position = encoded.length >= bytesAt ? viewOf(encoded).getFloat64(0, true) : NaN
  if (!Number.isSafeInteger(position) || position < 0)
    throw invalid('the replication message is damaged: it is not a piece of a copy')
  const bytes = Buffer.from(encoded.buffer, encoded.byteOffset, encoded.length)
  return { file: bytes.toString('latin1', NAME_AT, bytesAt), position, bytes: bytes.subarray(bytesAt) }
}

export interface CopyListener {
  /** A reader that answered 'later' now has a piece ready. */
  copyIsReady(): void
  warn(problem: string): void
}

/** Reads this site's files for another, as a backup would. */
export class OutgoingCopy implements CopyReader {
  private readonly engine: Engine
  private readonly transactions: Caller<TransactionService>
  private readonly listener: CopyListener
  private readonly held: Promise<Hold | undefined>
  private source: CopySource | undefined
  private end = 0

  constructor(engine: Engine, transactions: Caller<TransactionService>, listener: CopyListener) {
    this.engine = engine
    this.transactions = transactions
    this.listener = listener
    this.held = transactions.call('holdForCopy', engine.thread.slot).then(
      (held) => {
        this.source = new CopySource(engine, held)
        setImmediate(() => listener.copyIsReady())
        return held.hold
      },
      () => undefined,
    )
  }

  next(): Uint8Array | number | 'later' | 'lost' {
    const source = this.source
    if (this.end > 0) return this.end
    if (!source) return 'later'
    try {
      const next = this.engine.driver.call(() => source.next(), undefined)
      if ('file' in next) return encodePiece(next)
      this.end = next.durableTo
      return encodePiece({ file: CONTROL_FILE, position: 0, bytes: Buffer.from(JSON.stringify(next)) })
    } catch (error) {
      if (codeOf(error) === 'DB_RESTARTED') return 'lost'
      if (codeOf(error) === 'DB_RUNRECOVERY') throw error
      // A page that cannot be read fails the copy, but does not stop the master.
      this.listener.warn(`another site cannot get its copy of this one: ${messageOf(error)}`)
      return 'later'
    }
  }

  close(): void {
    this.held.then((hold) => hold && this.transactions.call('release', hold)).catch(() => undefined)
  }
}

/** Writes the pieces of a copy into files beside the site's own. */
export class IncomingCopy {
  private readonly directory: Directory
  private readonly staging: Directory
  private readonly target: CopyTarget
  private checkpoint: Checkpoint | undefined = undefined

  constructor(directory: Directory) {
    this.directory = directory
    this.staging = directory.withPrefix(COPY_PREFIX)
    this.target = new CopyTarget(this.staging)
    removeFiles(directory, COPY_PREFIX)
  }

  write(encoded: Uint8Array): void {
    const piece = decodePiece(encoded)
    if (piece.file !== CONTROL_FILE) return this.target.write(piece)
    try {
      this.checkpoint = JSON.parse(piece.bytes.toString()) as Checkpoint
    } catch {
      throw invalid('the replication message is damaged: it holds no checkpoint')
    }
  }

  /** Makes the copy durable, and returns the names of its files. */
  finish(state: SiteState): string[] {
    if (!this.checkpoint) throw invalid('the replication message is damaged: it ends a copy that has no checkpoint')
    try {
      const { features = [] } = this.checkpoint
      if (!isNameList(features)) throw invalid('the replication message is damaged: its list of features is malformed')
      checkFeatures("the master's data", features)
    } catch (error) {
      this.discard()
      throw error
    }
    const features = new Set([...(this.checkpoint.features ?? []), ...(state.list ? ['membership'] : [])])
    this.target.finish({ ...this.checkpoint, features: [...features] })
    this.staging.replaceWhole(SITE_FILE, encodeSiteFile(state))
    return filesWithPrefix(this.directory, COPY_PREFIX)
  }

  discard(): void {
    this.target.close()
    removeFiles(this.directory, COPY_PREFIX)
  }
}
