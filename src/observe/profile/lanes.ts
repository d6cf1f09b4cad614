import { groupBy } from '../../common/lists.js'
import type { Wait } from '../../api/types/profile.js'

export interface ThreadLanes {
  threadId: number
  lanes: Wait[][]
}

/** Lays each thread's waits out in as few rows as keep them from overlapping. */
export function lanesOf(waits: readonly Wait[]): ThreadLanes[] {
  const threads = [...groupBy(waits, (wait) => wait.threadId)].map(([threadId, own]) => {
    const lanes: Wait[][] = []
    for (const wait of own.sort((a, b) => a.startMs - b.startMs)) {
      const free = lanes.find((lane) => endOf(lane[lane.length - 1]) <= wait.startMs)
      if (free) free.push(wait)
      else lanes.push([wait])
    }
    return { threadId, lanes }
  })
  return threads.sort((a, b) => a.threadId - b.threadId)
}

const endOf = (wait: Wait): number => wait.startMs + wait.waitMs
