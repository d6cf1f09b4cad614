import type { Engine } from '../engine/engine.js'
import { Counter } from '../runtime/memory/control-layout.js'
import type { EngineStats } from '../observe/stats/engine-stats.js'
import { GROUP_REGION_WORDS } from '../regions/txn/group-layout.js'
import type { GroupStatus, RequestWait } from '../regions/txn/group-status.js'
import type { RepStat, SiteStat } from '../api/types/index.js'

const DEFAULT_REQUEST_WAIT: RequestWait = { minMicroseconds: 40_000, maxMicroseconds: 1_280_000 }

/** Reads a site's status with its counters and settings. Each method is a step. */
export class StatusBoard {
  private readonly engine: Engine
  private readonly status: GroupStatus
  /** In force until `GroupStatus.setRequestWait`. */
  private readonly firstWait: RequestWait

  constructor(engine: Engine) {
    const { group, settings } = engine
    this.engine = engine
    this.firstWait = settings.replication.request ?? DEFAULT_REQUEST_WAIT
    this.status = group.status
  }

  stat(stats: EngineStats, clear: boolean): RepStat {
    const read = (counter: Counter): number => stats.counters.read(counter, clear)
    const status = this.status.read()
    const members = this.status.members()
    return stats.counters.exclusively(() => ({
      ...status,
      sites: members.length,
      connectedSites: members.filter(({ isConnected }) => isConnected).length,
      lagBytes: this.lagBytes(status.role),
      messagesSent: read(Counter.ReplicationSent),
      messagesProcessed: read(Counter.ReplicationProcessed),
      rerequests: read(Counter.Rerequests),
      elections: read(Counter.Elections),
      ...stats.region(Counter.ReplicationRegion, GROUP_REGION_WORDS * 4, clear),
    }))
  }

  sites(): SiteStat[] {
    const { role } = this.status.read()
    return this.status.members().map(({ isSelf, ...site }, index) => {
      if (site.role === 'master') return { ...site, lagBytes: 0 }
      return { ...site, lagBytes: isSelf ? this.lagBytes(role) : this.behindOwnLog(this.status.durableOf(index)) }
    })
  }

  requestWait(): RequestWait {
    const { minMicroseconds, maxMicroseconds } = this.status.requestWait()
    return {
      minMicroseconds: minMicroseconds || this.firstWait.minMicroseconds,
      maxMicroseconds: maxMicroseconds || this.firstWait.maxMicroseconds,
    }
  }

  private lagBytes(role: RepStat['role']): number | undefined {
    const { lagMark } = this.status
    if (role === 'master') return this.behindOwnLog(lagMark)
    return role === 'none' || lagMark === 0 ? undefined : Math.max(0, lagMark - this.engine.group.appliedEnd)
  }

  private behindOwnLog(position: number): number | undefined {
    return position === 0 ? undefined : Math.max(0, this.engine.log.end - position)
  }
}
