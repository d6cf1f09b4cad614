/** A graph whose nodes may be taken out while it is searched. */
export interface Graph {
  nodes: readonly number[]
  has(node: number): boolean
  edgesOf(node: number): readonly number[]
}

/**
 * Yields cycles until none is left. After each, the caller must take at least one of its nodes out of the graph.
 * The search keeps its own stack, since a queue of waiters can be deeper than the call stack.
 */
export function* cyclesOf(graph: Graph): Generator<number[]> {
  const finished = new Set<number>()
  const depthOf = new Map<number, number>()
  const path: Array<{ node: number; nextEdge: number }> = []
  const enter = (node: number): void => void depthOf.set(node, path.push({ node, nextEdge: 0 }) - 1)
  const unwindTo = (depth: number): void => path.splice(depth).forEach(({ node }) => depthOf.delete(node))

  for (const root of graph.nodes) {
    while (graph.has(root) && !finished.has(root)) {
      if (path.length === 0) enter(root)
      const top = path[path.length - 1]
      const next = graph.edgesOf(top.node)[top.nextEdge++] as number | undefined
      if (next === undefined) {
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
