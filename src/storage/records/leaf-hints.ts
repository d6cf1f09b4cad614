import type { Bytes } from '../../common/bytes.js'
import { pageLsn } from '../../regions/buffer/page-header.js'
import { hasKeyAt } from '../btree/node-search.js'
import type { Tree } from '../btree/tree.js'

const enum Hint {
  /** 0 for none. */
  Frame = 0,
  Version = 1,
  File = 2,
  Tree = 3,
  Page = 4,
  Index = 5,
  /** A double. A hint may be kept for so long that the version wraps round. */
  Lsn = 6,
  Size = 8,
  PlaceBits = 7,
}

/** Keys that differ mostly do so near their ends. Three bytes past a key are readable, but may hold anything. */
function placeOf({ view, length }: Bytes): number {
  const tail = length >= 4 ? view.getInt32(length - 4, true) : length > 0 ? view.getUint8(length - 1) : 0
  const before = length >= 8 ? view.getInt32(length - 8, true) : 0
  return (Math.imul(tail ^ Math.imul(before, 0x85ebca6b | 0), 0x9e3779b1 | 0) >>> (32 - Hint.PlaceBits)) * Hint.Size
}

/**
 * Where this thread's transactions have lately found their records, so that a write after a read needs no descent. A
 * leaf that has not changed since a descent reached it is still the leaf of every key in it.
 */
export class LeafHints {
  private readonly words = new Int32Array(Hint.Size << Hint.PlaceBits)
  private readonly doubles = new Float64Array(this.words.buffer)

  /** For the leaf of the tree's last descent. If it has changed meanwhile, the hint never holds. */
  note({ fileId, id, path }: Tree, key: Bytes, index: number): void {
    const { words } = this
    const hint = placeOf(key)
    words[hint + Hint.Frame] = path.frame
    words[hint + Hint.Version] = path.version
    words[hint + Hint.File] = fileId
    words[hint + Hint.Tree] = id
    words[hint + Hint.Page] = path.pages[path.depth]
    words[hint + Hint.Index] = index
    this.doubles[(hint + Hint.Lsn) >> 1] = pageLsn(path.view, path.offset)
  }

  /**
   * Leads the path to the key's leaf, without the pages above it, and returns the key's index there. Otherwise -1. The
   * caller checks that the leaf is unchanged when it is done.
   */
  follow({ fileId, id, path, pool }: Tree, key: Bytes): number {
    const { words } = this
    const hint = placeOf(key)
    const frame = words[hint + Hint.Frame]
    if (frame === 0 || words[hint + Hint.File] !== fileId || words[hint + Hint.Tree] !== id) return -1
    const page = words[hint + Hint.Page]
    const index = words[hint + Hint.Index]
    words[hint + Hint.Frame] = 0
    if (pool.find(fileId, page) !== frame || pool.version !== words[hint + Hint.Version]) return -1
    path.startAtLeaf(page, frame)
    const { view, offset } = path
    return pageLsn(view, offset) === this.doubles[(hint + Hint.Lsn) >> 1] && hasKeyAt(view, offset, index, key)
      ? index
      : -1
  }

  forget(): void {
    this.words.fill(0)
  }
}
