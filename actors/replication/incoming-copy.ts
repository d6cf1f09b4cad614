import { invalid } from '../../src/common/errors.js'
import { checkFeatures, isNameList } from '../../src/common/features.js'
import { CONTROL_FILE, type Checkpoint } from '../../src/engine/control-file.js'
import { CopyTarget } from '../../src/engine/copy-target.js'
import type { Engine } from '../../src/engine/engine.js'
import type { Hold } from '../../src/engine/holds.js'
import { LogPieces, type Piece } from '../../src/engine/log-pieces.js'
import { encodeRun, PATCH_FILE } from '../../src/engine/page-patch.js'
import type { TransactionService } from '../../src/engine/protocol.js'
import type { Caller } from '../../src/engine/rpc.js'
import { COPY_PREFIX, encodeSiteFile, filesWithPrefix, removeFiles, SITE_FILE } from '../../src/engine/site-files.js'
import type { ReadyCopy } from '../../src/engine/site-files.js'
import { fileIdOfName } from '../../src/regions/buffer/file-id.js'
import { isWhole } from '../../src/replication/protocol/members.js'
import type { SiteState } from '../../src/replication/protocol/site-storage.js'
import type { Directory, File } from '../../src/runtime/fs/directory.js'
import { StepMode } from '../../src/runtime/memory/driver.js'
import { describeOwnFiles, isUnreadable, PLAN_PIECE, sizeOnDisk, type Plan } from './copy-basis.js'
import { decodePiece, type CopyListener } from './copy-files.js'

const damaged = (why: string): Error => invalid(`the replication message is damaged: ${why}`)

function parse(piece: Piece): unknown {
  try {
    return JSON.parse(piece.bytes.toString())
  } catch {
    throw damaged(`it holds no ${piece.file === CONTROL_FILE ? 'checkpoint' : 'plan'}`)
  }
}

/** Writes the pieces of a copy into files beside the site's own, which it changes in no way. */
export class IncomingCopy {
  basis: Uint8Array | 'later' | undefined = undefined
  isSpoilt = false
  private readonly engine: Engine
  private readonly transactions: Caller<TransactionService>
  private readonly sharedEnd: number
  private readonly staging: Directory
  private readonly target: CopyTarget
  /** Keeps the site's own files from being cut or deleted. The restart that installs the copy ends it. */
  private readonly held: Promise<Hold | undefined> | undefined
  private kept = new Map<number, number>()
  private patch: File | undefined = undefined
  private patchBytes = 0
  private checkpoint: Checkpoint | undefined = undefined

  /** The site's log is the source's up to `sharedEnd`. With 0 the copy is whole. */
  constructor(engine: Engine, transactions: Caller<TransactionService>, listener: CopyListener, sharedEnd: number) {
    this.engine = engine
    this.transactions = transactions
    this.sharedEnd = sharedEnd
    this.staging = engine.directory.withPrefix(COPY_PREFIX)
    this.target = new CopyTarget(this.staging)
    removeFiles(engine.directory, COPY_PREFIX)
    if (sharedEnd === 0) return
    this.basis = 'later'
    this.held = this.findBasis().finally(() => setImmediate(() => listener.copyIsReady()))
  }

  write(encoded: Uint8Array): void {
    const piece = decodePiece(encoded)
    const fileId = fileIdOfName(piece.file)
    if (piece.file === PLAN_PIECE) return this.follow(parse(piece) as Plan)
    if (piece.file === CONTROL_FILE) {
      this.checkpoint = parse(piece) as Checkpoint
      this.isSpoilt ||= [...this.kept].some(([id, bytes]) => sizeOnDisk(this.engine, id) < bytes)
    } else if (fileId !== undefined && this.kept.has(fileId)) {
      const run = encodeRun(fileId, piece.position, piece.bytes)
      this.patch!.write(run, 0, run.length, this.patchBytes)
      this.patchBytes += run.length
    } else this.target.write(piece)
  }

  /** Makes the copy durable. */
  finish(state: SiteState): Omit<ReadyCopy, 'keepsOld'> {
    if (!this.checkpoint) throw damaged('it ends a copy that has no checkpoint')
    const { features = [] } = this.checkpoint
    try {
      if (!isNameList(features)) throw damaged('its list of features is malformed')
      checkFeatures("the master's data", features)
    } catch (error) {
      this.discard()
      throw error
    }
    this.patch?.sync()
    this.closePatch()
    this.target.finish({
      ...this.checkpoint,
      features: state.list ? [...new Set([...features, 'membership'])] : features,
    })
    this.staging.replaceWhole(SITE_FILE, encodeSiteFile(state))
    const names = filesWithPrefix(this.engine.directory, COPY_PREFIX).filter((name) => name !== PATCH_FILE)
    return { names, keptBytes: [...this.kept] }
  }

  discard(): void {
    this.target.close()
    this.closePatch()
    removeFiles(this.engine.directory, COPY_PREFIX)
    this.held?.then((hold) => hold && this.transactions.call('release', hold)).catch(() => undefined)
  }

  /** Whatever goes wrong here, a whole copy will do. */
  private async findBasis(): Promise<Hold | undefined> {
    const { engine, transactions } = this
    let hold: Hold | undefined
    try {
      await transactions.call('checkpoint')
      const held = await transactions.call('holdForCopy', engine.thread.slot)
      hold = held.hold
      this.basis = await describeOwnFiles(engine, held.checkpoint, this.sharedEnd)
    } catch {
      this.basis = undefined
    }
    return hold
  }

  private follow(plan: Plan | null): void {
    const { keptBytes, ownLog } = plan ?? {}
    const isKept = (entry: unknown): boolean => Array.isArray(entry) && entry.length === 2 && entry.every(isWhole)
    const hasLog = ownLog === undefined || (isWhole(ownLog?.from) && ownLog.to === this.sharedEnd)
    if (!(this.basis instanceof Uint8Array) || !Array.isArray(keptBytes) || !keptBytes.every(isKept) || !hasLog) {
      throw damaged('its plan does not fit this site')
    }
    this.kept = new Map(keptBytes)
    if (this.kept.size > 0) this.patch ??= this.staging.open(PATCH_FILE, true)
    if (ownLog) this.copyOwnLog(ownLog.from, ownLog.to)
  }

  private copyOwnLog(from: number, to: number): void {
    const { driver, log } = this.engine
    const pieces = new LogPieces(log, from)
    const next = (): Piece | undefined => {
      try {
        return driver.call(() => pieces.next(to), undefined, StepMode.Repeatable)
      } catch (error) {
        if (!isUnreadable(error)) throw error
        return void (this.isSpoilt = true)
      }
    }
    for (let piece; (piece = next());) this.target.write(piece)
  }

  private closePatch(): void {
    this.patch?.close()
    this.patch = undefined
  }
}
