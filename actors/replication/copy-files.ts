// A piece on the wire: the f64 position in its file, the u8 length of that file's name, the name, and the bytes.
// The last piece is named after the control file and holds the copy's checkpoint, as JSON. If the receiver is to keep
// some of its own data, the first piece is the plan of `copy-basis.ts`.
import { viewOf } from '../../src/common/bytes.js'
import { codeOf, invalid, messageOf } from '../../src/common/errors.js'
import { CONTROL_FILE } from '../../src/engine/control-file.js'
import { CopySource } from '../../src/engine/copy-source.js'
import type { Engine } from '../../src/engine/engine.js'
import type { Hold } from '../../src/engine/holds.js'
import type { Piece } from '../../src/engine/log-pieces.js'
import type { TransactionService } from '../../src/engine/protocol.js'
import type { Caller } from '../../src/engine/rpc.js'
import type { CopyReader } from '../../src/replication/protocol/site-storage.js'
import { findKept, PLAN_PIECE, type Plan } from './copy-basis.js'

const NAME_LENGTH_AT = 8
const NAME_AT = 9

function encodePiece({ file, position, bytes }: Piece): Buffer {
  const header = Buffer.alloc(NAME_AT)
  header.writeDoubleLE(position)
  header[NAME_LENGTH_AT] = file.length
  return Buffer.concat([header, Buffer.from(file, 'latin1'), bytes])
}

export function decodePiece(encoded: Uint8Array): Piece {
  const bytesAt = NAME_AT + encoded[NAME_LENGTH_AT]
  const position = encoded.length >= bytesAt ? viewOf(encoded).getFloat64(0, true) : NaN
  if (!Number.isSafeInteger(position) || position < 0)
    throw invalid('the replication message is damaged: it is not a piece of a copy')
  const bytes = Buffer.from(encoded.buffer, encoded.byteOffset, encoded.length)
  return { file: bytes.toString('latin1', NAME_AT, bytesAt), position, bytes: bytes.subarray(bytesAt) }
}

export interface CopyListener {
  /** A reader or writer that answered 'later' is ready now. */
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
  /** Until it has been sent. */
  private plan: Omit<Plan, 'keptBytes'> | undefined = undefined
  private isLost = false
  private end = 0

  constructor(engine: Engine, transactions: Caller<TransactionService>, listener: CopyListener, basis?: Uint8Array) {
    this.engine = engine
    this.transactions = transactions
    this.listener = listener
    this.held = transactions.call('holdForCopy', engine.thread.slot).then(
      async (held) => {
        const kept = basis && (await findKept(engine, held.checkpoint, basis).catch(() => void (this.isLost = true)))
        const ownLog = kept?.logFrom === undefined ? undefined : { from: held.checkpoint.neededFrom, to: kept.logFrom }
        this.plan = kept && { ownLog }
        this.source = new CopySource(engine, held, kept)
        setImmediate(() => listener.copyIsReady())
        return held.hold
      },
      () => undefined,
    )
  }

  next(): Uint8Array | number | 'later' | 'lost' {
    const source = this.source
    if (this.end > 0) return this.end
    if (this.isLost) return 'lost'
    if (!source) return 'later'
    try {
      if (this.plan) {
        const plan: Plan = { ...this.plan, keptBytes: this.engine.driver.call(() => source.keptBytes(), undefined) }
        this.plan = undefined
        return encodePiece({ file: PLAN_PIECE, position: 0, bytes: Buffer.from(JSON.stringify(plan)) })
      }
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
