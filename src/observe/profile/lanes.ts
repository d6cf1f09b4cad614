import { groupBy } from '../../common/lists.js'

export interface ThreadLanes<T> {
  threadId: number
  lanes: T[][]
}

/** Lays each thread's waits, or holds, out in as few rows as keep them from overlapping. */
export function lanesOf<T extends { threadId: number; startMs: number }>(
  spans: readonly T[],
  lengthOf: (span: T) => number,
): Array<ThreadLanes<T>> {
  const endOf = (span: T): number => span.startMs + lengthOf(span)
  const threads = [...groupBy(spans, (span) => span.threadId)].map(([threadId, own]) => {
    const lanes: T[][] = []
    for (const span of own.sort((a, b) => a.startMs - b.startMs)) {
      const free = lanes.find((lane) => endOf(lane[lane.length - 1]) <= span.startMs)
      if (free) free.push(span)
      else lanes.push([span])
    }
    return { threadId, lanes }
  })
  return threads.sort((a, b) => a.threadId - b.threadId)
}
