/**
 * Shared memory is freed only when every thread that has seen it has collected garbage. V8 does not count it towards
 * any heap, so an idle thread would never do so. Each thread therefore reports here what it has dropped.
 */
import { MessageChannel } from 'node:worker_threads'
import { clearInterval, clearTimeout, setInterval, setTimeout, type Timer } from '../clock.js'
import { addressSpaceLeft } from './address-space.js'
import { Collecting } from './pacing.js'

const MIB = 1024 * 1024
/** V8 starts an incremental collection when ordinary buffers have grown by 64 MiB since the last one. */
const BALLAST_BYTES = 80 * MIB
/** Less than this waits for more, so that a run of small environments shares a collection. */
const PROMPT_BYTES = 32 * MIB

let droppedBytes = 0
let timer: Timer | undefined
/** One mark for each buffer that has been dropped, until V8 has freed it. */
const unfreed = new Set<symbol>()
const registry = new FinalizationRegistry<symbol>((mark) => {
  if (unfreed.delete(mark) && unfreed.size === 0) endCollection()
})
let collection: { ended: Promise<void>; end: () => void } | undefined

/** Call it once nothing on this thread needs the buffers, of which `residentBytes` may have been touched. */
export function reclaim(buffers: readonly SharedArrayBuffer[], residentBytes: number): void {
  droppedBytes += residentBytes
  for (const buffer of buffers) {
    const mark = Symbol()
    unfreed.add(mark)
    registry.register(buffer, mark)
  }
  clearTimeout(timer)
  const isUrgent = addressSpaceLeft() !== Infinity
  if (collection || isUrgent || (droppedBytes >= PROMPT_BYTES && isWorthCollecting(4))) startCollection()
  else if (isWorthCollecting(16)) timer = setTimeout(startCollection, Collecting.GatherMs).unref()
}

/**
 * Resolves when the collection under way, if there is one, has freed the buffers or has given up. It advances in the
 * event loop's spare time, so `close` waits for it before the program goes on.
 */
export async function collected(): Promise<void> {
  if (!collection) return
  // A collection keeps no event loop alive.
  const keepAlive = setInterval(() => undefined, Collecting.EveryThreadMs)
  await collection.ended
  clearInterval(keepAlive)
}

function startCollection(): void {
  if (!collection) {
    let end!: () => void
    collection = { ended: new Promise<void>((resolve) => (end = resolve)), end }
  }
  // The caller's stack still refers to the buffers.
  timer = setTimeout(() => collectUntilFreed(0), 0).unref()
}

/** One collection may find the last callbacks still holding on, or be swallowed by another that is under way. */
function collectUntilFreed(tries: number): void {
  if (tries === Collecting.Tries || unfreed.size === 0) return endCollection()
  collect()
  timer = setTimeout(() => collectUntilFreed(tries + 1), Collecting.AgainMs * 2 ** tries).unref()
}

function endCollection(): void {
  clearTimeout(timer)
  droppedBytes = 0
  unfreed.clear()
  if (!collection) return
  collection.end()
  collection = undefined
  timer = setTimeout(collect, Collecting.AfterCloseMs).unref()
}

/** A collection costs in proportion to the heap, so a large one waits until there is more to gain. */
const isWorthCollecting = (ratio: number): boolean =>
  droppedBytes * ratio >= process.getBuiltinModule('node:v8').getHeapStatistics().used_heap_size

/** It needs no flag and does not stop the thread. The ballast is never touched, and a closed port frees it at once. */
function collect(): void {
  const { port1, port2 } = new MessageChannel()
  try {
    const ballast = new ArrayBuffer(BALLAST_BYTES)
    port1.postMessage(ballast, [ballast])
  } catch {
    // Before V8 refuses a buffer, it collects all that it can.
  }
  port2.close()
}
