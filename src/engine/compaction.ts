import type { CompactResult } from '../api/types/index.js'
import { dataFileName } from '../regions/buffer/file-id.js'
import { databaseRemoved } from '../regions/buffer/file-table.js'
import { Role } from '../regions/txn/group-layout.js'
import { ownSettings } from '../regions/txn/txn.js'
import { perform, type Steps } from '../runtime/memory/wait.js'
import { FileCompaction, type CompactionProgress } from '../storage/methods/compaction.js'
import { DatabaseFile } from '../storage/methods/database-file.js'
import { refileBoundaries } from '../storage/methods/rank-boundaries.js'
import { descriptorOf } from '../storage/records/descriptor.js'
import { requestCheckpoint } from './checkpoint-requests.js'
import type { Engine } from './engine.js'

/** Compacts a database's file and those of its indexes. Undefined if `mustStop` has ended it early. */
export function* compactDatabase(
  engine: Engine,
  fileId: number,
  progress: CompactionProgress,
  mustStop: () => boolean,
  lockTimeoutMs: number,
): Steps<CompactResult | undefined> {
  const { features, group, pool } = engine
  const checkpoint = (): Steps<void> => {
    progress.phase = 'checkpointing'
    return requestCheckpoint(engine)
  }
  const fileIds = (): number[] => {
    if (!pool.files.isLive(fileId)) throw databaseRemoved()
    return [fileId, ...pool.files.indexesOf(fileId)]
  }
  const bytesOnDisk = (): number => fileIds().reduce((bytes, id) => bytes + sizeOf(engine, id), 0)

  yield* perform(() => group.admitWriter())
  // The files that it leaves are of format 1, but a running replica must know that roots can move.
  if (group.role !== Role.None) yield* perform(() => features.require('compaction'))
  const bytesAtStart = bytesOnDisk()
  const descriptor = yield* perform(() => descriptorOf(pool.files, fileId))
  if (descriptor?.recordNumbers) {
    // The checkpoint that follows makes it durable.
    const settings = ownSettings('compact', 'none', { lockTimeoutMs })
    yield* refileBoundaries(new DatabaseFile(engine, descriptor), settings, mustStop)
  }
  // Its purge removes the tombstones, and frees the large values, that no snapshot needs.
  yield* checkpoint()
  const bytesBefore = Math.max(bytesAtStart, bytesOnDisk())
  for (const id of fileIds()) yield* new FileCompaction(engine, id, progress, mustStop).run()
  if (mustStop()) return undefined
  yield* checkpoint()
  return { bytesBefore, bytesAfter: bytesOnDisk() }
}

function sizeOf({ directory }: Engine, fileId: number): number {
  const file = directory.openIfPresent(dataFileName(fileId))
  try {
    return file?.size() ?? 0
  } finally {
    file?.close()
  }
}
