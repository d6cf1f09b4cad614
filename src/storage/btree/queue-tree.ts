import { Bytes } from '../../common/bytes.js'
import type { Action } from './action.js'
import { metaDoubleIn, setMetaDouble } from './meta-doubles.js'
import { MetaField } from './meta-layout.js'
import { countOf } from './node-layout.js'
import { readKey } from './node-search.js'
import { Fence } from './path.js'
import { readNumberKey } from './number-key.js'
import { Tree } from './tree.js'

const key = new Bytes()
const lowFence = new Bytes()

/** A tree of record numbers that remembers the highest one which it has ever held, even for an aborted change. */
export class QueueTree extends Tree {
  /** A step. The tree is read before the meta page, since a sweep moves the number from one to the other. */
  highestNumber(): number {
    return Math.max(this.lastCell(), this.metaDouble(MetaField.HighestSwept))
  }

  override noteSweep(action: Action, lastIndex: number): void {
    const number = readNumberKey(readKey(this.path.view, this.path.offset, lastIndex, key).view, 0)
    if (number > metaDoubleIn(action, MetaField.HighestSwept)) setMetaDouble(action, MetaField.HighestSwept, number)
  }

  private lastCell(): number {
    const { path } = this
    for (let end: Bytes | undefined; this.descend(end, true);) {
      const count = countOf(path.view, path.offset)
      const fence = count > 0 ? Fence.None : this.fence(path.depth, false, lowFence)
      if (count > 0) readKey(path.view, path.offset, count - 1, key)
      if (!path.isLeafUnchanged() || fence === Fence.Stale) continue
      if (count > 0) return readNumberKey(key.view, 0)
      if (fence === Fence.None || (end && lowFence.compare(end) >= 0)) break
      end = lowFence.clone()
    }
    return 0
  }
}
