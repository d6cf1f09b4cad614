/** In order of strength: where two transactions are related in several ways, the lowest is kept. */
export const WRITE_WRITE = 0
export const WRITE_READ = 1
export const READ_WRITE = 2
export type Dependency = typeof WRITE_WRITE | typeof WRITE_READ | typeof READ_WRITE

export interface Edge {
  from: number
  to: number
  dependency: Dependency
  key: number
  /** The value that `to` appended or, for WRITE_READ, saw. */
  value: number
}

const NO_EDGES: readonly Edge[] = []

/** Which transaction must come before which, in any serial order. */
export class Graph {
  readonly #outgoing: Array<Edge[] | undefined>

  constructor(
    readonly size: number,
    edges: Edge[],
  ) {
    const outgoing = new Array<Edge[] | undefined>(size)
    for (const edge of edges) if (edge.from !== edge.to) (outgoing[edge.from] ??= []).push(edge)
    this.#outgoing = outgoing.map((list) => list && strongestOf(list))
  }

  edgesFrom(node: number): readonly Edge[] {
    return this.#outgoing[node] ?? NO_EDGES
  }

  /**
   * Numbers the strongly connected components over edges up to `weakest`, by Tarjan's method with an explicit stack.
   * Such an edge never leads to a higher number.
   */
  components(weakest: Dependency): Int32Array {
    const component = new Int32Array(this.size).fill(-1)
    const order = new Int32Array(this.size)
    const low = new Int32Array(this.size)
    const nextEdge = new Int32Array(this.size)
    const unassigned: number[] = []
    const path: number[] = []
    let visits = 0
    let components = 0
    const enter = (node: number): void => {
      order[node] = low[node] = ++visits
      unassigned.push(node)
      path.push(node)
    }
    for (let root = 0; root < this.size; root++) {
      if (order[root] === 0) enter(root)
      while (path.length > 0) {
        const node = path[path.length - 1]
        const edge: Edge | undefined = this.edgesFrom(node)[nextEdge[node]++]
        if (edge) {
          if (edge.dependency > weakest) continue
          if (order[edge.to] === 0) enter(edge.to)
          else if (component[edge.to] < 0) low[node] = Math.min(low[node], order[edge.to])
          continue
        }
        path.pop()
        if (low[node] === order[node]) {
          while (component[node] < 0) component[unassigned.pop()!] = components
          components++
        } else {
          const parent = path[path.length - 1]
          low[parent] = Math.min(low[parent], low[node])
        }
      }
    }
    return component
  }
}

function strongestOf(edges: Edge[]): Edge[] {
  edges.sort((a, b) => a.to - b.to || a.dependency - b.dependency)
  return edges.filter((edge, index) => index === 0 || edges[index - 1].to !== edge.to)
}
