import { Bytes } from '../../common/bytes.js'
import { Fence } from './path.js'
import type { Tree } from './tree.js'

/**
 * Goes through a tree's leaves in order while others change it. It keeps its place by key, and holds nothing between
 * steps.
 */
export abstract class TreeWalk {
  isDone = false
  leavesPassed = 0
  protected readonly tree: Tree
  protected readonly key: Bytes
  private readonly end: Bytes | undefined
  private readonly fence = new Bytes()

  constructor(tree: Tree, from = new Bytes(), end?: Bytes) {
    this.tree = tree
    this.key = from
    this.end = end
  }

  /** A step. It may stay at the same leaf. */
  advance(): void {
    if (this.tree.descend(this.key, false)) this.visit()
    else this.isDone = true
  }

  /** Works on the path of a descent to `key`. */
  protected abstract visit(): void

  /** False if the path has changed, and the walk has stayed. */
  protected passLeaf(): boolean {
    const { tree, fence } = this
    const found = tree.fence(tree.path.depth, true, fence)
    if (found === Fence.Found) this.moveTo(fence)
    else if (found === Fence.None) this.isDone = true
    return found !== Fence.Stale
  }

  protected moveTo(key: Bytes): void {
    this.key.assign(key)
    this.leavesPassed++
    if (this.end && key.compare(this.end) >= 0) this.isDone = true
  }
}
