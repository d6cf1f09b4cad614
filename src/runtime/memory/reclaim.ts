/**
 * Shared memory is freed only when every thread that has seen it has collected garbage. V8 does not count it towards
 * any heap, so an idle thread would never do so. Each thread therefore reports here what it has dropped.
 */
import { MessageChannel } from 'node:worker_threads'
import { clearTimeout, setImmediate, setTimeout, sleep, type Timer } from '../clock.js'
import { addressSpaceLeft } from './address-space.js'

const MIB = 1024 * 1024
/** V8 starts an incremental collection when ordinary buffers have grown by 64 MiB since the last one. */
const BALLAST_BYTES = 80 * MIB
/** Less than this waits for more, so that a run of small environments shares a collection. */
const PROMPT_BYTES = 32 * MIB
const LINGER_MS = 2000
/** A prompt collection may find the last callbacks still holding on, or be swallowed by one under way, so others follow. */
const SOON_MS = 40
const AGAIN_MS = 500

let droppedBytes = 0
let isCollecting = false
let timer: Timer | undefined

/** Call it once nothing on this thread refers to shared memory of which `residentBytes` may have been touched. */
export function reclaim(residentBytes: number): void {
  droppedBytes += residentBytes
  clearTimeout(timer)
  const isUrgent = addressSpaceLeft() !== Infinity
  if (isUrgent || (droppedBytes >= PROMPT_BYTES && isWorthCollecting(4))) {
    isCollecting = true
    setImmediate(collect)
    setTimeout(collect, SOON_MS).unref()
    timer = setTimeout(collect, AGAIN_MS).unref()
  } else if (isWorthCollecting(16)) {
    timer = setTimeout(collect, LINGER_MS).unref()
  }
}

/** A collection advances in the event loop's spare time, so `close` leaves it some before the program goes on. */
export async function letCollectionRun(): Promise<void> {
  if (!isCollecting) return
  isCollecting = false
  await sleep(2 * SOON_MS)
}

/** A collection costs in proportion to the heap, so a large one waits until there is more to gain. */
const isWorthCollecting = (ratio: number): boolean =>
  droppedBytes * ratio >= process.getBuiltinModule('node:v8').getHeapStatistics().used_heap_size

/** It needs no flag and does not stop the thread. The ballast is never touched, and a closed port frees it at once. */
function collect(): void {
  droppedBytes = 0
  const { port1, port2 } = new MessageChannel()
  try {
    const ballast = new ArrayBuffer(BALLAST_BYTES)
    port1.postMessage(ballast, [ballast])
  } catch {
    // Before V8 refuses a buffer, it collects all that it can.
  }
  port2.close()
}
