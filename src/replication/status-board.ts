import type { Engine } from '../engine/engine.js'
import { Counter } from '../runtime/memory/control-layout.js'
import type { EngineStats } from '../observe/stats/engine-stats.js'
import { GROUP_REGION_WORDS } from '../regions/txn/group-layout.js'
import type { GroupStatus, RequestWait } from '../regions/txn/group-status.js'
import type { RepStat } from '../api/types/index.js'

const DEFAULT_REQUEST_WAIT: RequestWait = { minMicroseconds: 40_000, maxMicroseconds: 1_280_000 }

/** Reads a site's status with its counters and settings. Each method is a step. */
export class StatusBoard {
  private readonly status: GroupStatus
  /** In force until `GroupStatus.setRequestWait`. */
  private readonly firstWait: RequestWait

  constructor({ group, settings }: Engine) {
    this.firstWait = settings.replication.request ?? DEFAULT_REQUEST_WAIT
    this.status = group.status
  }

  stat(stats: EngineStats, clear: boolean): RepStat {
    const read = (counter: Counter): number => stats.counters.read(counter, clear)
    const status = this.status.read()
    return stats.counters.exclusively(() => ({
      ...status,
      messagesSent: read(Counter.ReplicationSent),
      messagesProcessed: read(Counter.ReplicationProcessed),
      rerequests: read(Counter.Rerequests),
      elections: read(Counter.Elections),
      ...stats.region(Counter.ReplicationRegion, GROUP_REGION_WORDS * 4, clear),
    }))
  }

  requestWait(): RequestWait {
    const { minMicroseconds, maxMicroseconds } = this.status.requestWait()
    return {
      minMicroseconds: minMicroseconds || this.firstWait.minMicroseconds,
      maxMicroseconds: maxMicroseconds || this.firstWait.maxMicroseconds,
    }
  }
}
