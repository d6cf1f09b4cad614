import { is, optionsChecker } from '../common/options/options.js'
import type { CompactionProgress } from '../storage/methods/compaction.js'
import type { OpenDatabase } from './open-database.js'
import type { CompactResult } from './types/index.js'

export interface CompactOptions {
  signal?: AbortSignal | undefined
}

const checkOptions = optionsChecker<CompactOptions>('compact', { signal: is.signal })

function signalOf(database: OpenDatabase, options: unknown): AbortSignal | undefined {
  const { signal } = checkOptions(options)
  database.scope.checkOpen()
  database.checkWritable(undefined)
  signal?.throwIfAborted()
  return signal
}

export async function compact(
  database: OpenDatabase,
  options: unknown,
  progress?: CompactionProgress,
): Promise<CompactResult> {
  const signal = signalOf(database, options)
  return database.scope.track(database.backend.compact(signal, progress))
}

/** Nothing can abort the signal while the thread is blocked, so it is looked at only once. */
export function compactSync(database: OpenDatabase, options: unknown): CompactResult {
  signalOf(database, options)
  return database.backend.compactSync()
}
