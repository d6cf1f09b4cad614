import { ClowderError, type ErrorCode } from '../../common/errors.js'
import { fence, loadAcquire, type Region } from '../../runtime/memory/region.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { BufferWord, FileCounter, FileText, type BufferMemory } from './buffer-layout.js'
import { FileLimit, fileSlotOf, generationOf, makeFileId } from './file-id.js'

export const enum FileState {
  /** The slot is free. It remembers its last id, so that the next one differs. */
  Unused,
  /** Being created or removed: the file must be kept, but handles may not use it. */
  Reserved,
  Live,
  /** Live, and being verified: pages may change, but none is allocated or freed. */
  Frozen,
}

export const databaseRemoved = (code: ErrorCode = 'EINVAL'): ClowderError =>
  new ClowderError(code, 'this database has been removed')

export const fileCounterRow = (threadSlot: number): number =>
  (BufferWord.FileCounters >> 1) + threadSlot * FileLimit.Slots * FileCounter.Size

/** For a restart. A `verify` that it interrupted never thaws its file, and recovery may have to split pages. */
export function thawAllFiles({ table }: BufferMemory): void {
  const states = new Int32Array(table, BufferWord.FileStates * 4, FileLimit.Slots)
  for (let slot; (slot = states.indexOf(FileState.Frozen)) >= 0;) states[slot] = FileState.Live
}

/**
 * Which data files exist, with a text that describes each, so that any thread can name a database without reading
 * the catalog. Only the transaction actor changes it, except that a verifier freezes and thaws its own file.
 */
export class FileTable {
  private readonly region: Region
  private readonly words: Int32Array
  private readonly thread: Thread

  constructor(region: Region, thread: Thread) {
    this.region = region
    this.words = region.words
    this.thread = thread
  }

  isLive(fileId: number): boolean {
    return this.stateOf(fileId) >= FileState.Live
  }

  stateOf(fileId: number): FileState {
    const slot = fileSlotOf(fileId)
    return this.words[BufferWord.FileIds + slot] === fileId
      ? this.words[BufferWord.FileStates + slot]
      : FileState.Unused
  }

  setState(fileId: number, state: FileState): void {
    const owner = this.words[BufferWord.FileOwners + fileSlotOf(fileId)]
    Atomics.store(this.words, BufferWord.FileStates + fileSlotOf(fileId), state)
    if (owner !== 0) Atomics.add(this.words, BufferWord.IndexRevisions + fileSlotOf(owner), 1)
  }

  /** It changes whenever `indexesOf` does, and is 0 for a slot that has never had an index. */
  indexRevision(fileId: number): number {
    return this.words[BufferWord.IndexRevisions + fileSlotOf(fileId)]
  }

  /** The live files of a database's indexes. */
  indexesOf(fileId: number): number[] {
    const isOwned = (id: number): boolean => this.words[BufferWord.FileOwners + fileSlotOf(id)] === fileId
    return this.indexRevision(fileId) === 0 ? [] : this.ids().filter((id) => isOwned(id) && this.isLive(id))
  }

  /** False, with nothing changed, if the file is in another state. */
  changeState(fileId: number, from: FileState, to: FileState): boolean {
    const word = BufferWord.FileStates + fileSlotOf(fileId)
    return this.stateOf(fileId) === from && Atomics.compareExchange(this.words, word, from, to) === from
  }

  /** The files that are not unused. */
  ids(): number[] {
    const ids = []
    for (let slot = 0; slot < FileLimit.Slots; slot++) {
      if (this.words[BufferWord.FileStates + slot] !== FileState.Unused) ids.push(this.words[BufferWord.FileIds + slot])
    }
    return ids
  }

  textOf(fileId: number): string | undefined {
    if (this.stateOf(fileId) === FileState.Unused) return undefined
    const slot = fileSlotOf(fileId)
    for (; ; this.thread.throwIfStopped()) {
      const revision = Atomics.load(this.words, BufferWord.TextRevisions + slot)
      const text = this.region.readText(BufferWord.FileTexts + slot * FileText.Words)
      fence()
      if (revision % 2 === 0 && Atomics.load(this.words, BufferWord.TextRevisions + slot) === revision) return text
    }
  }

  /** For a database that has been renamed, and for recovery, which may follow a thread that died in here. */
  replaceText(fileId: number, text: string): void {
    const slot = fileSlotOf(fileId)
    Atomics.or(this.words, BufferWord.TextRevisions + slot, 1)
    fence()
    this.region.writeText(BufferWord.FileTexts + slot * FileText.Words, FileText.Words, text)
    Atomics.add(this.words, BufferWord.TextRevisions + slot, 1)
  }

  /** It stays the same for as long as the file is in the table, whatever its name. */
  tenancyOf(fileId: number): number {
    return this.words[BufferWord.Tenancies + fileSlotOf(fileId)]
  }

  rootMoves(fileId: number): number {
    return loadAcquire(this.words, BufferWord.RootMoves + fileSlotOf(fileId))
  }

  noteRootMove(fileId: number): void {
    Atomics.add(this.words, BufferWord.RootMoves + fileSlotOf(fileId), 1)
  }

  trimmedAt(fileId: number): number {
    return this.region.doubles[(BufferWord.TrimmedAt >> 1) + fileSlotOf(fileId)]
  }

  noteTrim(fileId: number, lsn: number): void {
    this.region.doubles[(BufferWord.TrimmedAt >> 1) + fileSlotOf(fileId)] = lsn
  }

  /** An id for a new file, which `put` must take before this is called again. */
  nextId(pageBytes: number, isTaken: (fileId: number) => boolean): number {
    for (let slot = 1; slot < FileLimit.Slots; slot++) {
      if (this.words[BufferWord.FileStates + slot] !== FileState.Unused) continue
      const fileId = makeFileId((generationOf(this.words[BufferWord.FileIds + slot]) % 0xffff) + 1, slot, pageBytes)
      if (!isTaken(fileId)) return fileId
    }
    throw new ClowderError('ENOMEM', `an environment holds at most ${FileLimit.Slots - 1} databases`)
  }

  /** Keeps `nextId` from giving out the id of a file that an earlier run left, and makes an undo pass over it. */
  retire(fileId: number): void {
    const slot = fileSlotOf(fileId)
    if (this.words[BufferWord.FileStates + slot] !== FileState.Unused || this.mayHaveBeenUsed(fileId)) return
    this.words[BufferWord.FileIds + slot] = fileId
  }

  /** Whether threads may still have pages, roots or descriptors of an earlier file with this id. */
  mayHaveBeenUsed(fileId: number): boolean {
    return generationOf(fileId) <= generationOf(this.words[BufferWord.FileIds + fileSlotOf(fileId)])
  }

  /** False in the recovery that opens the environment, which knows of no file yet. */
  wasRemoved(fileId: number): boolean {
    return this.stateOf(fileId) === FileState.Unused && this.mayHaveBeenUsed(fileId)
  }

  /** `owner` is for an index: the id of its database's file. */
  put(fileId: number, state: FileState, text: string, owner = 0): void {
    const slot = fileSlotOf(fileId)
    if (this.stateOf(fileId) === FileState.Unused) {
      for (let counter = 0; counter < FileCounter.Size; counter++) this.count(fileId, counter, true)
      this.replaceText(fileId, text)
      this.words[BufferWord.Tenancies + slot]++
      this.words[BufferWord.FileIds + slot] = fileId
      this.words[BufferWord.FileOwners + slot] = owner
    }
    this.setState(fileId, state)
  }

  count(fileId: number, counter: FileCounter, clear: boolean): number {
    const { doubles } = this.region
    const column = fileSlotOf(fileId) * FileCounter.Size + counter
    let total = 0
    for (let slot = 1, end = this.thread.slotsUsed; slot < end; slot++) total += doubles[fileCounterRow(slot) + column]
    const count = total - doubles[fileCounterRow(0) + column]
    if (clear) doubles[fileCounterRow(0) + column] = total
    return count
  }
}
