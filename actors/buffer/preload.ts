import { cached } from '../../src/common/lists.js'
import type { Engine } from '../../src/engine/engine.js'
import { pageBytesOf, sizeClassOf } from '../../src/regions/buffer/file-id.js'
import type { PagePool } from '../../src/regions/buffer/page-pool.js'
import { nextTurn } from '../../src/runtime/clock.js'
import { Slot } from '../../src/runtime/memory/control-layout.js'

const PAGES_PER_TURN = 32

/** Starts with the page that redo needs last. Going the same way as redo, it would make that wait for each page. */
export async function preload({ pool, thread }: Engine, names: number[]): Promise<void> {
  const { frames } = pool
  const pageCounts = new Map<number, number>()
  for (let at = names.length - 2, asked = 0; at >= 0; at -= 2) {
    const [fileId, page] = [names[at], names[at + 1]]
    if (page < 0 || page >= cached(pageCounts, fileId, () => pagesIn(pool, fileId))) continue
    // Otherwise it would crowd out pages that redo needs sooner.
    if (frames.availableCount(sizeClassOf(fileId)) <= 2 * frames.freeTarget(sizeClassOf(fileId))) return
    if (frames.install(fileId, page, Slot.Buffers) <= 0) continue
    pool.loadQueued()
    if (++asked % PAGES_PER_TURN !== 0) continue
    await nextTurn()
    thread.throwIfStopped()
  }
}

/** Redo finds out for itself what is wrong with a file. */
function pagesIn(pool: PagePool, fileId: number): number {
  try {
    return fileId > 0 ? Math.floor(pool.dataFiles.get(fileId, false).size() / pageBytesOf(fileId)) : 0
  } catch {
    return 0
  }
}
