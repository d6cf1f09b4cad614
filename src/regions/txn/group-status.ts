import type { RepStat } from '../../api/types/index.js'
import { Counter } from '../../runtime/memory/control-layout.js'
import { Mutexes } from '../../runtime/memory/mutexes.js'
import type { Region } from '../../runtime/memory/region.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { GroupWord, Role } from './group-layout.js'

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

/** The part of the replication region that callers read without sending a message. Each method is a step. */
export class GroupStatus {
  private readonly words: Int32Array
  private readonly doubles: Float64Array
  private readonly mutexes: Mutexes

  constructor({ words, doubles }: Region, thread: Thread) {
    this.words = words
    this.doubles = doubles
    this.mutexes = new Mutexes(words, thread, Counter.ReplicationRegion)
  }

  post({ isMaster, masterId, generation, startupDone }: Status): void {
    const { doubles, words } = this
    this.guarded(() => {
      words[GroupWord.IsMaster] = Number(isMaster)
      words[GroupWord.MasterId] = masterId ?? 0
      words[GroupWord.HasMaster] = Number(masterId !== undefined)
      words[GroupWord.StartupDone] = Number(startupDone)
      doubles[GroupWord.Generation >> 1] = generation
    })
  }

  read(): Pick<RepStat, 'role' | 'masterId' | 'generation' | 'startupDone'> {
    const { doubles, words } = this
    return this.mutexes.uncounted(() =>
      this.guarded(() => ({
        role: this.shownRole,
        masterId: words[GroupWord.HasMaster] === 1 ? words[GroupWord.MasterId] : undefined,
        generation: doubles[GroupWord.Generation >> 1],
        startupDone: words[GroupWord.StartupDone] === 1,
      })),
    )
  }

  /** Both are 0 until they are set. */
  requestWait(): RequestWait {
    return this.guarded(() => ({
      minMicroseconds: this.doubles[GroupWord.MinRequestMicroseconds >> 1],
      maxMicroseconds: this.doubles[GroupWord.MaxRequestMicroseconds >> 1],
    }))
  }

  setRequestWait({ minMicroseconds, maxMicroseconds }: RequestWait): void {
    this.guarded(() => {
      this.doubles[GroupWord.MinRequestMicroseconds >> 1] = minMicroseconds
      this.doubles[GroupWord.MaxRequestMicroseconds >> 1] = maxMicroseconds
    })
  }

  private get shownRole(): RepStat['role'] {
    const role: Role = this.words[GroupWord.Role]
    if (role === Role.None) return 'none'
    return role !== Role.Client && this.words[GroupWord.IsMaster] === 1 ? 'master' : 'client'
  }

  private guarded<T>(work: () => T): T {
    this.mutexes.lock(GroupWord.Mutex)
    const result = work()
    this.mutexes.unlock(GroupWord.Mutex)
    return result
  }
}
