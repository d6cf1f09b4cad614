import { deserialize, serialize } from 'node:v8'
import type { RepStat, SiteStat } from '../../api/types/index.js'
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

export type PostedMember = Omit<SiteStat, 'lagBytes'> & { isSelf: boolean }

export interface RequestWait {
  minMicroseconds: number
  maxMicroseconds: number
}

/** The part of the replication region that callers read without sending a message. Each method is a step. */
export class GroupStatus {
  private readonly words: Int32Array
  private readonly doubles: Float64Array
  private readonly bytes: Uint8Array
  private readonly mutexes: Mutexes

  constructor({ words, doubles, bytes }: Region, thread: Thread) {
    this.words = words
    this.doubles = doubles
    this.bytes = bytes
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

  /** It needs no step. */
  get isStartupDone(): boolean {
    return Atomics.load(this.words, GroupWord.StartupDone) === 1
  }

  /** Whether this site is a client that has caught up with its present master. */
  followsMaster(): boolean {
    return this.mutexes.uncounted(() => this.guarded(() => this.seemsToFollowMaster))
  }

  /** The same with no step, and so perhaps wrong while the status changes. */
  get seemsToFollowMaster(): boolean {
    return this.isStartupDone && this.words[GroupWord.IsMaster] === 0
  }

  postMembers(members: PostedMember[]): void {
    const encoded = serialize(members)
    this.guarded(() => (this.words[GroupWord.MembersBytes] = encoded.copy(this.bytes, GroupWord.Members * 4)))
  }

  members(): PostedMember[] {
    const start = GroupWord.Members * 4
    const copy = (): Buffer => Buffer.from(this.bytes.subarray(start, start + this.words[GroupWord.MembersBytes]))
    const encoded = this.mutexes.uncounted(() => this.guarded(copy))
    return encoded.length === 0 ? [] : (deserialize(encoded) as PostedMember[])
  }

  /** The positions from which lag is reckoned change with every commit, and need no step. Each is 0 if unknown. */
  get lagMark(): number {
    return this.doubles[GroupWord.LagMark >> 1]
  }

  set lagMark(position: number) {
    this.doubles[GroupWord.LagMark >> 1] = position
  }

  durableOf(index: number): number {
    return this.doubles[(GroupWord.MembersDurable >> 1) + index]
  }

  setDurable(index: number, position: number): void {
    this.doubles[(GroupWord.MembersDurable >> 1) + index] = position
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
