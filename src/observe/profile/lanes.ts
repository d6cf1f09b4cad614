import { groupBy } from '../../common/lists.js'

export interface ThreadLanes<T> {
  threadId: number
  pid?: number
  lanes: T[][]
}

/** Lays each thread's waits, or holds, out in as few rows as keep them from overlapping. */
export function lanesOf<T extends { threadId: number; pid?: number; startMs: number }>(
  spans: readonly T[],
  lengthOf: (span: T) => number,
): Array<ThreadLanes<T>> {
  const endOf = (span: T): number => span.startMs + lengthOf(span)
  const threads = [...groupBy(spans, (span) => `${span.threadId} ${span.pid}`).values()].map((own) => {
    const lanes: T[][] = []
    for (const span of own.sort((a, b) => a.startMs - b.startMs)) {
      const free = lanes.find((lane) => endOf(lane[lane.length - 1]) <= span.startMs)
      if (free) free.push(span)
      else lanes.push([span])
    }
    return { threadId: own[0].threadId, pid: own[0].pid, lanes }
  })
  return threads.sort((a, b) => a.threadId - b.threadId || (a.pid ?? 0) - (b.pid ?? 0))
}
