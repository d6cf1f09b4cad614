import { Threads } from '../../runtime/memory/control-layout.js'
import { Region } from '../../runtime/memory/region.js'
import { FileLimit } from './file-id.js'

/**
 * The buffer actor's region: a table, and the pages themselves in segments. Pages live in slabs of 64 KiB, each cut
 * into frames of one size. A frame is named by the word at which its entry starts.
 *
 * 1. A frame's latch word is a version above its holder's slot, which is 0 while nobody holds it.
 * 2. A frame's page, identity and state change only under its latch, and any change of page or identity raises the
 *    version. A reader takes no latch: it notes the version, reads, and trusts what it read if the version stands.
 * 3. The page table, the free lists and the read queue change under the one mutex, which a cache hit never takes.
 *    The mutex may be taken under a latch; a latch is never waited for under the mutex.
 * 4. Only the actor evicts, and only it writes data files.
 */
export const enum BufferWord {
  Mutex = 0,
  SlabsCut = 1,
  /** A bit for each size class whose free list has run low. */
  LowClasses = 2,
  /** See `checkpoint-tickets.ts`. */
  CheckpointsAsked = 3,
  CheckpointsTried = 4,
  CheckpointsTaken = 5,
  /** How many slabs may be cut. Only the actor raises it, and a restart keeps it. */
  SlabLimit = 6,
  /** How many more reads must be quick before async callers read pages themselves. */
  SlowReadDebt = 7,
  /** For each size class, how many free frames a waiter last said that it needs at once. */
  FreeNeeds = 8,
  FreeHeads = 16,
  FreeCounts = 24,
  ReadCount = 32,
  /** Frames that wait for the actor to read them. */
  ReadQueue = 33,
  FileIds = ReadQueue + 1023,
  FileStates = FileIds + 4096,
  /** For an index, the id of its database's file, and else 0. */
  FileOwners = FileStates + 4096,
  /** Raised after one of a database's indexes has changed its state. */
  IndexRevisions = FileOwners + 4096,
  /** Raised, under the latch of the page that says so, when one of a file's roots moves. */
  RootMoves = IndexRevisions + 4096,
  /** Odd while a file's text is being replaced. */
  TextRevisions = RootMoves + 4096,
  /** Raised when a slot is given to a file. */
  Tenancies = TextRevisions + 4096,
  /** Doubles: the position of the last record of this epoch that lowered a file's page count, or 0. */
  TrimmedAt = Tenancies + 4096,
  FileTexts = TrimmedAt + 2 * 4096,
  /** A row for each thread; row 0 holds the baselines. */
  FileCounters = FileTexts + 4096 * 512,
}

export const enum FileText {
  Words = 512,
}

/** Doubles for each thread and file. */
export const enum FileCounter {
  Hits,
  Misses,
  Reads,
  Writes,
  Flushes,
  Size,
}

export const enum Frame {
  Latch = 0,
  File = 1,
  Page = 2,
  /** In a page table chain or, while free, in a free list. */
  Next = 3,
  /** Where the page starts in its segment. */
  Offset = 4,
  State = 5,
  /** Set by use and cleared by the clock hand. */
  Used = 6,
  Segment = 7,
  Size = 8,
}

export const enum FrameState {
  Free,
  /** Latched, with content that nobody may read. */
  Loading,
  Clean,
  Dirty,
}

export const enum Latch {
  OwnerMask = 511,
  VersionStep = 512,
}

export const enum Slab {
  Bytes = 65536,
  PerSegment = 16384,
  /** Enough for a split of the largest pages. */
  MinCount = 16,
  MaxFrames = 128,
  /** While the cache fills, the actor keeps one to two such runs of slabs backed by memory, ahead of their use. */
  WarmedAtOnce = 32,
  /** An offset read from a torn page may point this far past it, and must still be inside the segment. */
  SlackBytes = 4 * 65536,
}

export interface BufferMemory {
  table: SharedArrayBuffer
  segments: SharedArrayBuffer[]
  slabs: number
}

/** Where the parts whose size follows the cache's begin. */
export class BufferLayout {
  readonly slabs: number
  readonly slabClasses: number = BufferWord.FileCounters + Threads.Max * FileLimit.Slots * FileCounter.Size * 2
  readonly buckets: number
  readonly bucketMask: number
  readonly frames: number
  readonly words: number

  constructor(slabs: number) {
    this.slabs = slabs
    this.buckets = this.slabClasses + slabs
    this.bucketMask = 2 ** Math.ceil(Math.log2(slabs * 16)) - 1
    this.frames = Math.ceil((this.buckets + this.bucketMask + 1) / 16) * 16
    this.words = this.frames + slabs * Slab.MaxFrames * Frame.Size
  }

  /**
   * All slabs' first frames lie together, then their second ones: entries that large pages leave unused stay untouched.
   */
  frameOf(slab: number, index: number): number {
    return this.frames + (index * this.slabs + slab) * Frame.Size
  }

  /** Of the parts whose size follows the cache's. */
  get tableBytes(): number {
    return (this.words - this.slabClasses) * 4
  }

  indexOf(frame: number): number {
    return (((frame - this.frames) >> 3) / this.slabs) | 0
  }

  slabOf(frame: number): number {
    return ((frame - this.frames) / Frame.Size) % this.slabs
  }
}

/** Async callers leave their reads to the actor while `SlowReadDebt` is above this. */
export const ALLOWED_READ_DEBT = 128
/** Until some reads have been timed, the disk may be slow. */
const FIRST_READ_DEBT = ALLOWED_READ_DEBT + 8

export const framesPerSlab = (sizeClass: number): number => Slab.MaxFrames >> sizeClass

export const slabsFor = (cacheBytes: number): number => Math.max(Slab.MinCount, Math.ceil(cacheBytes / Slab.Bytes))

/** The cache may grow to `ceilingBytes`. Until it does, the difference costs address space alone. */
export function allocateBufferMemory(cacheBytes: number, ceilingBytes = cacheBytes): BufferMemory {
  const slabs = slabsFor(ceilingBytes)
  const segments = []
  for (let left = slabs; left > 0; left -= Slab.PerSegment) {
    segments.push(new SharedArrayBuffer(Math.min(left, Slab.PerSegment) * Slab.Bytes + Slab.SlackBytes))
  }
  const table = Region.allocate(new BufferLayout(slabs).words)
  const words = new Int32Array(table)
  words[BufferWord.SlabLimit] = slabsFor(cacheBytes)
  words[BufferWord.SlowReadDebt] = FIRST_READ_DEBT
  return { table, segments, slabs }
}

export const cacheBytesUsed = ({ table }: BufferMemory): number =>
  new Int32Array(table)[BufferWord.SlabsCut] * Slab.Bytes

/** Empties the cache for a new epoch. The file table and the counters stay. */
export function clearBufferMemory({ table, slabs }: BufferMemory): void {
  const words = new Int32Array(table)
  const layout = new BufferLayout(slabs)
  for (let slab = 0; slab < words[BufferWord.SlabsCut]; slab++) {
    for (let index = 0; index < framesPerSlab(words[layout.slabClasses + slab]); index++) {
      const frame = layout.frameOf(slab, index)
      words.fill(0, frame, frame + Frame.Size)
    }
  }
  words.fill(0, 0, BufferWord.SlabLimit)
  words.fill(0, BufferWord.FreeNeeds, BufferWord.FileIds)
  words.fill(0, BufferWord.TrimmedAt, BufferWord.FileTexts)
  // Most of a large cache's page table has never been touched, and writing to it would cost memory.
  for (let word = layout.slabClasses; word < layout.frames; word++) if (words[word] !== 0) words[word] = 0
}
