import { type Dependency, type Edge, type Graph, READ_WRITE, WRITE_READ, WRITE_WRITE } from './graph.js'
import type { CycleKind } from './history.js'

/** Edges that the search for a smaller witness may follow, per transaction. It keeps the check near linear. */
const STEPS_PER_NODE = 50
const MIN_STEPS = 200_000

/** A cycle of this kind has a `first` edge, and returns over edges up to `rest`. */
const SEARCHES: ReadonlyArray<{ kind: CycleKind; first: Dependency; rest: Dependency }> = [
  { kind: 'G0', first: WRITE_WRITE, rest: WRITE_WRITE },
  { kind: 'G1c', first: WRITE_READ, rest: WRITE_READ },
  { kind: 'G-single', first: READ_WRITE, rest: WRITE_READ },
  { kind: 'G2', first: READ_WRITE, rest: READ_WRITE },
]

function kindOf(cycle: Edge[]): CycleKind {
  const antiDependencies = cycle.filter((edge) => edge.dependency === READ_WRITE).length
  if (antiDependencies > 0) return antiDependencies === 1 ? 'G-single' : 'G2'
  return cycle.some((edge) => edge.dependency === WRITE_READ) ? 'G1c' : 'G0'
}

/**
 * The smallest cycle found of each kind. Whether there is any cycle is decided exactly; only the search for other
 * kinds and smaller witnesses is bounded.
 */
export function findCycles(graph: Graph): Map<CycleKind, Edge[]> {
  const smallest = new Map<CycleKind, Edge[]>()
  const whole = graph.components(READ_WRITE)
  if (new Set(whole).size === graph.size) return smallest

  for (const { kind, first, rest } of SEARCHES) {
    const component = rest === READ_WRITE ? whole : graph.components(rest)
    const candidates = edgesWithin(graph, first === rest ? component : whole, first)
    // Most anomalies involve two transactions, so those are looked for everywhere before any longer one.
    for (const maxLength of [2, Infinity]) {
      const search = new CycleSearch(graph, rest, component, whole)
      for (const edge of candidates) {
        const lengthToBeat = smallest.get(kind)?.length ?? Infinity
        if (search.exhausted || lengthToBeat === 2) break
        const cycle = search.through(edge, Math.min(maxLength, lengthToBeat - 1))
        if (cycle && cycle.length < (smallest.get(kindOf(cycle))?.length ?? Infinity))
          smallest.set(kindOf(cycle), cycle)
      }
    }
  }
  return smallest
}

function edgesWithin(graph: Graph, component: Int32Array, dependency: Dependency): Edge[] {
  const edges: Edge[] = []
  for (let node = 0; node < graph.size; node++) {
    for (const edge of graph.edgesFrom(node)) {
      if (edge.dependency === dependency && component[node] === component[edge.to]) edges.push(edge)
    }
  }
  return edges
}

/** Breadth-first searches that share one budget. A search that has begun is always finished. */
class CycleSearch {
  readonly #graph: Graph
  readonly #weakest: Dependency
  readonly #component: Int32Array
  readonly #whole: Int32Array
  #stepsLeft: number

  constructor(graph: Graph, weakest: Dependency, component: Int32Array, whole: Int32Array) {
    this.#graph = graph
    this.#weakest = weakest
    this.#component = component
    this.#whole = whole
    this.#stepsLeft = MIN_STEPS + graph.size * STEPS_PER_NODE
  }

  get exhausted(): boolean {
    return this.#stepsLeft <= 0
  }

  through(first: Edge, maxLength: number): Edge[] | undefined {
    const reachedBy = new Map([[first.to, first]])
    let frontier = [first.to]
    for (let length = 2; length <= maxLength && frontier.length > 0; length++) {
      const next: number[] = []
      for (const node of frontier) {
        for (const edge of this.#graph.edgesFrom(node)) {
          this.#stepsLeft--
          if (reachedBy.has(edge.to) || !this.#mayLeadTo(edge, first.from)) continue
          if (edge.to === first.from) return pathTo(edge, reachedBy)
          reachedBy.set(edge.to, edge)
          next.push(edge.to)
        }
      }
      frontier = next
    }
    return undefined
  }

  #mayLeadTo(edge: Edge, goal: number): boolean {
    return (
      edge.dependency <= this.#weakest &&
      this.#whole[edge.to] === this.#whole[goal] &&
      this.#component[edge.to] >= this.#component[goal]
    )
  }
}

function pathTo(last: Edge, reachedBy: Map<number, Edge>): Edge[] {
  const path: Edge[] = []
  for (let edge: Edge | undefined = last; edge; edge = reachedBy.get(edge.from)) path.push(edge)
  return path.reverse()
}
