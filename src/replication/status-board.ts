import type { Engine } from '../engine/engine.js'
import { Counter } from '../runtime/memory/control-layout.js'
import { Mutexes } from '../runtime/memory/mutexes.js'
import type { EngineStats } from '../observe/stats/engine-stats.js'
import { GroupWord, Role } from '../regions/txn/group-layout.js'
import type { Group } from '../regions/txn/group.js'
import type { RepStat } from '../api/types/index.js'

export interface Status {
  isMaster: boolean
  masterId: number | undefined
  generation: number
  startupDone: boolean
}

export interface RequestWait {
  minMicroseconds: number
  maxMicroseconds: number
}

const DEFAULT_REQUEST_WAIT: RequestWait = { minMicroseconds: 40_000, maxMicroseconds: 1_280_000 }

/** The part of the replication region that callers read without sending a message. Each method is a step. */
export class StatusBoard {
  private readonly group: Group
  private readonly mutexes: Mutexes
  /** In force until `setRequestWait`. */
  private readonly firstWait: RequestWait

  constructor({ group, settings, thread }: Engine) {
    this.firstWait = settings.replication.request ?? DEFAULT_REQUEST_WAIT
    this.group = group
    this.mutexes = new Mutexes(group.words, thread, Counter.ReplicationRegion)
  }

  post({ isMaster, masterId, generation, startupDone }: Status): void {
    this.guarded((group) => {
      group.words[GroupWord.IsMaster] = Number(isMaster)
      group.words[GroupWord.MasterId] = masterId ?? 0
      group.words[GroupWord.HasMaster] = Number(masterId !== undefined)
      group.words[GroupWord.StartupDone] = Number(startupDone)
      group.setDouble(GroupWord.Generation, generation)
    })
  }

  stat(stats: EngineStats, clear: boolean): RepStat {
    const read = (counter: Counter): number => stats.counters.read(counter, clear)
    const status = this.mutexes.uncounted(() =>
      this.guarded((group) => ({
        role: roleOf(group),
        masterId: group.words[GroupWord.HasMaster] === 1 ? group.words[GroupWord.MasterId] : undefined,
        generation: group.double(GroupWord.Generation),
        startupDone: group.words[GroupWord.StartupDone] === 1,
      })),
    )
    return stats.counters.exclusively(() => ({
      ...status,
      messagesSent: read(Counter.ReplicationSent),
      messagesProcessed: read(Counter.ReplicationProcessed),
      rerequests: read(Counter.Rerequests),
      elections: read(Counter.Elections),
      ...stats.region(Counter.ReplicationRegion, GroupWord.Size * 4, clear),
    }))
  }

  requestWait(): RequestWait {
    return this.guarded((group) => ({
      minMicroseconds: group.double(GroupWord.MinRequestMicroseconds) || this.firstWait.minMicroseconds,
      maxMicroseconds: group.double(GroupWord.MaxRequestMicroseconds) || this.firstWait.maxMicroseconds,
    }))
  }

  setRequestWait({ minMicroseconds, maxMicroseconds }: RequestWait): void {
    this.guarded((group) => {
      group.setDouble(GroupWord.MinRequestMicroseconds, minMicroseconds)
      group.setDouble(GroupWord.MaxRequestMicroseconds, maxMicroseconds)
    })
  }

  private guarded<T>(work: (group: Group) => T): T {
    this.mutexes.lock(GroupWord.Mutex)
    const result = work(this.group)
    this.mutexes.unlock(GroupWord.Mutex)
    return result
  }
}

function roleOf({ role, words }: Group): RepStat['role'] {
  if (role === Role.None) return 'none'
  return role !== Role.Client && words[GroupWord.IsMaster] === 1 ? 'master' : 'client'
}
