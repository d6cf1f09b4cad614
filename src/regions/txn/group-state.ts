import { deserialize, serialize } from 'node:v8'
import type { Region } from '../../runtime/memory/region.js'
import { GroupWord, Role, type Waits } from './group-layout.js'

/** The replication region's words by name. `group-layout.ts` says what each means, and who writes it. */
export class GroupState {
  protected readonly words: Int32Array
  protected readonly doubles: Float64Array
  private readonly bytes: Uint8Array

  constructor({ words, doubles, bytes }: Region) {
    this.words = words
    this.doubles = doubles
    this.bytes = bytes
  }

  get role(): Role {
    return this.words[GroupWord.Role]
  }

  set role(role: Role) {
    Atomics.store(this.words, GroupWord.Role, role)
  }

  get wantedRole(): Role {
    return this.words[GroupWord.WantedRole]
  }

  set wantedRole(value: Role) {
    this.words[GroupWord.WantedRole] = value
  }

  get waits(): Waits {
    return this.words[GroupWord.Waits]
  }

  set waits(value: Waits) {
    this.words[GroupWord.Waits] = value
  }

  get lineage(): number {
    return this.words[GroupWord.Lineage]
  }

  /** For recovery, which has put another site's files in place. */
  beginLineage(epoch: number): void {
    this.words[GroupWord.Lineage]++
    Atomics.store(this.words, GroupWord.LineageEpoch, epoch)
    this.acknowledged = 0
  }

  /** Whether the group has acknowledged the log that ended there in that epoch, whatever has happened since. */
  hasKept(end: number, epoch: number): boolean {
    return this.acknowledged >= end && Atomics.load(this.words, GroupWord.LineageEpoch) <= epoch
  }

  get forwardsWrites(): boolean {
    return this.words[GroupWord.ForwardsWrites] === 1
  }

  set forwardsWrites(forwards: boolean) {
    Atomics.store(this.words, GroupWord.ForwardsWrites, Number(forwards))
  }

  get keepsAcknowledged(): boolean {
    return this.words[GroupWord.KeepsAcknowledged] === 1
  }

  set keepsAcknowledged(keeps: boolean) {
    Atomics.store(this.words, GroupWord.KeepsAcknowledged, Number(keeps))
  }

  get holdsCommits(): boolean {
    return Atomics.load(this.words, GroupWord.HoldsCommits) === 1
  }

  set holdsCommits(isHeld: boolean) {
    Atomics.store(this.words, GroupWord.HoldsCommits, Number(isHeld))
  }

  get committers(): number {
    return Atomics.load(this.words, GroupWord.Committers)
  }

  /** Before a commit or prepare record. False while commits are held; otherwise `endLogging` must follow. */
  beginLogging(): boolean {
    Atomics.add(this.words, GroupWord.Committers, 1)
    if (!this.holdsCommits) return true
    this.endLogging()
    return false
  }

  endLogging(): void {
    Atomics.sub(this.words, GroupWord.Committers, 1)
  }

  /** For recovery: a thread may have died between the two. */
  forgetCommitters(): void {
    Atomics.store(this.words, GroupWord.Committers, 0)
  }

  get transportSlot(): number {
    return this.words[GroupWord.TransportSlot]
  }

  set transportSlot(value: number) {
    this.words[GroupWord.TransportSlot] = value
  }

  get siteLackingFeatures(): number {
    return this.words[GroupWord.SiteLackingFeatures]
  }

  set siteLackingFeatures(value: number) {
    this.words[GroupWord.SiteLackingFeatures] = value
  }

  get requiredFeatures(): number {
    return Atomics.load(this.words, GroupWord.RequiredFeatures)
  }

  set requiredFeatures(bits: number) {
    Atomics.store(this.words, GroupWord.RequiredFeatures, bits)
  }

  get sharedFeatures(): number {
    return Atomics.load(this.words, GroupWord.SharedFeatures)
  }

  set sharedFeatures(bits: number) {
    Atomics.store(this.words, GroupWord.SharedFeatures, bits)
  }

  get ackTimeoutMs(): number {
    return this.doubles[GroupWord.AckTimeoutMs >> 1]
  }

  set ackTimeoutMs(value: number) {
    this.doubles[GroupWord.AckTimeoutMs >> 1] = value
  }

  get acknowledged(): number {
    return this.doubles[GroupWord.Acknowledged >> 1]
  }

  set acknowledged(value: number) {
    this.doubles[GroupWord.Acknowledged >> 1] = value
  }

  get applied(): number {
    return this.doubles[GroupWord.Applied >> 1]
  }

  set applied(value: number) {
    this.doubles[GroupWord.Applied >> 1] = value
  }

  get firstTermStart(): number {
    return this.doubles[GroupWord.FirstTermStart >> 1]
  }

  set firstTermStart(value: number) {
    this.doubles[GroupWord.FirstTermStart >> 1] = value
  }

  get retainFrom(): number {
    return this.doubles[GroupWord.RetainFrom >> 1]
  }

  set retainFrom(value: number) {
    this.doubles[GroupWord.RetainFrom >> 1] = value
  }

  get shipFrom(): number {
    return this.doubles[GroupWord.ShipFrom >> 1]
  }

  set shipFrom(value: number) {
    this.doubles[GroupWord.ShipFrom >> 1] = value
  }

  /** The calls that put this site in touch with its group, for a supervisor that takes over. */
  get entry(): unknown {
    const start = GroupWord.Entry * 4
    const length = this.words[GroupWord.EntryBytes]
    return length === 0 ? undefined : (deserialize(Buffer.from(this.bytes.subarray(start, start + length))) as unknown)
  }

  set entry(entry: unknown) {
    this.words[GroupWord.EntryBytes] = 0
    this.words[GroupWord.EntryBytes] = serialize(entry).copy(this.bytes, GroupWord.Entry * 4)
  }

  /** For recovery, before anyone reads the status. */
  setGeneration(generation: number): void {
    this.doubles[GroupWord.Generation >> 1] = generation
  }

  noteClosing(): void {
    this.words[GroupWord.IsClosing] = 1
  }

  /** Marks the coming restart as a change of role. */
  wantRestartAs(role: Role): void {
    this.wantedRole = role
    Atomics.store(this.words, GroupWord.WantsRestart, 1)
  }

  /** Whether the restart under way is a change of role. It says so once. */
  takeWantedRestart(): boolean {
    return Atomics.exchange(this.words, GroupWord.WantsRestart, 0) === 1
  }

  /** The site will recover as a client that knows no master. */
  forgetMaster(): void {
    this.wantedRole = Role.Client
    for (const word of [GroupWord.IsMaster, GroupWord.HasMaster, GroupWord.StartupDone]) this.words[word] = 0
    this.doubles[GroupWord.LagMark >> 1] = 0
  }
}
