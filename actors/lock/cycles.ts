/** A graph whose nodes may be taken out while it is searched. */
export interface Graph {
  has(node: number): boolean
  edgesOf(node: number): Iterator<number, void>
}

/**
 * Yields the cycles that can be reached from the roots, until none is left. After each, the caller must take at least
 * one of its nodes out of the graph. The search keeps its own stack, since a path can be deeper than the call stack.
 */
export function* cyclesOf(graph: Graph, roots: readonly number[]): Generator<number[]> {
  const finished = new Set<number>()
  const depthOf = new Map<number, number>()
  const path: Array<{ node: number; edges: Iterator<number, void> }> = []
  const enter = (node: number): void => void depthOf.set(node, path.push({ node, edges: graph.edgesOf(node) }) - 1)
  const unwindTo = (depth: number): void => path.splice(depth).forEach(({ node }) => depthOf.delete(node))

  for (const root of roots) {
    while (graph.has(root) && !finished.has(root)) {
      if (path.length === 0) enter(root)
      const top = path[path.length - 1]
      const { done, value: next } = top.edges.next()
      if (done) {
        finished.add(top.node)
        unwindTo(path.length - 1)
      } else if (depthOf.has(next)) {
        yield path.slice(depthOf.get(next)).map(({ node }) => node)
        unwindTo(path.findIndex(({ node }) => !graph.has(node)))
      } else if (graph.has(next) && !finished.has(next)) {
        enter(next)
      }
    }
  }
}
