// A site whose log has diverged from its source's keeps the pages that are the same on both. They are those that
//
// 1. its own log has not changed since the logs parted, nor since its own checkpoint, so that they are on its disk; and
// 2. the source's log has not changed between the earlier of those two places and the source's checkpoint.
//
// Such a page is at least as new as the source's checkpoint, and has no change that the source's log lacks. That is all
// that `CopySource` asks of a page. The site also takes the log before the parting from its own files.
import { codeOf } from '../../src/common/errors.js'
import { excludeChanges, type KeptFiles } from '../../src/engine/changed-pages.js'
import type { Checkpoint } from '../../src/engine/control-file.js'
import type { Engine } from '../../src/engine/engine.js'
import { isWhole } from '../../src/replication/protocol/members.js'
import { MAX_BODY_BYTES } from '../../src/replication/protocol/messages.js'
import { dataFileName, pageBytesOf } from '../../src/regions/buffer/file-id.js'
import { perform } from '../../src/runtime/memory/wait.js'

/** What the receiver tells the source, as JSON. */
interface Basis {
  /** The receiver has the source's log from `logStart` up to `sharedEnd`. */
  logStart: number
  sharedEnd: number
  /** Its kept pages lack no change before this position. */
  currentTo: number
  files: Array<[fileId: number, pages: number, changed: number[]]>
}

/** The source's answer, as JSON in the first piece of the copy. */
export interface Plan {
  /** The receiver cuts these files to so many bytes, and writes into them the pages that it gets. */
  keptBytes: Array<[fileId: number, bytes: number]>
  /** The run of the copy's log that it takes from its own. */
  ownLog?: { from: number; to: number } | undefined
}

export const PLAN_PIECE = 'plan'

/** Log that has been removed, or is damaged, only means that the copy must be whole. */
export const isUnreadable = (error: unknown): boolean => codeOf(error) === 'ENOENT' || codeOf(error) === 'DB_CORRUPT'

/** 0 if there is no such file. */
export function sizeOnDisk({ directory }: Engine, fileId: number): number {
  const file = directory.openIfPresent(dataFileName(fileId))
  try {
    return file?.size() ?? 0
  } finally {
    file?.close()
  }
}

/** For the receiver, which holds its files at this checkpoint, and appends no log. Undefined if it can keep nothing. */
export async function describeOwnFiles(
  engine: Engine,
  checkpoint: Checkpoint,
  sharedEnd: number,
): Promise<Buffer | undefined> {
  const { driver, log, pool } = engine
  const currentTo = Math.min(sharedEnd, checkpoint.redoFrom)
  const kept: KeptFiles = new Map()
  const measure = (): [number, number] => {
    for (const fileId of pool.files.ids().filter((id) => pool.files.isLive(id))) {
      kept.set(fileId, { pages: Math.floor(sizeOnDisk(engine, fileId) / pageBytesOf(fileId)), changed: new Set() })
    }
    log.makeDurable(log.end)
    return [log.start, log.end]
  }
  const [logStart, logEnd] = await driver.run(perform(measure))
  if (currentTo < logStart) return undefined
  await driver.run(excludeChanges(log, kept, currentTo, logEnd))
  const files: Basis['files'] = Array.from(kept, ([fileId, { pages, changed }]) => [fileId, pages, [...changed]])
  const bytes = Buffer.from(JSON.stringify({ logStart, sharedEnd, currentTo, files } satisfies Basis))
  return bytes.length <= MAX_BODY_BYTES ? bytes : undefined
}

/** For the source, which holds its files at this checkpoint. Undefined if the copy must be whole. */
export async function findKept(
  { driver, log }: Engine,
  checkpoint: Checkpoint,
  encoded: Uint8Array,
): Promise<{ files: KeptFiles; logFrom: number | undefined } | undefined> {
  const basis = decodeBasis(encoded)
  if (!basis || basis.currentTo < log.start || basis.sharedEnd > log.end) return undefined
  const { logStart, sharedEnd, currentTo } = basis
  const files: KeptFiles = new Map(
    basis.files.map(([id, pages, changed]) => [id, { pages, changed: new Set(changed) }]),
  )
  try {
    await driver.run(excludeChanges(log, files, currentTo, checkpoint.redoFrom))
  } catch (error) {
    if (isUnreadable(error)) return undefined
    throw error
  }
  const { neededFrom } = checkpoint
  return { files, logFrom: logStart <= neededFrom && neededFrom < sharedEnd ? sharedEnd : undefined }
}

function decodeBasis(encoded: Uint8Array): Basis | undefined {
  try {
    const basis = JSON.parse(Buffer.from(encoded).toString()) as Basis
    const isFile = ([id, pages, changed]: Basis['files'][number]): boolean =>
      Number.isInteger(id) && isWhole(pages) && changed.every(isWhole)
    const { logStart, sharedEnd, currentTo, files } = basis
    return [logStart, sharedEnd, currentTo].every(isWhole) && files.every(isFile) ? basis : undefined
  } catch {
    return undefined
  }
}
