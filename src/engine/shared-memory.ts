import { ClowderError, messageOf } from '../common/errors.js'
import {
  allocateBufferMemory,
  BufferLayout,
  cacheBytesUsed,
  clearBufferMemory,
  slabsFor,
  type BufferMemory,
} from '../regions/buffer/buffer-layout.js'
import { allowedMemory, cacheBounds, USUAL_CACHE_BYTES } from '../regions/buffer/cache-size.js'
import { thawAllFiles } from '../regions/buffer/file-table.js'
import { clearLockMemory, LOCK_REGION_WORDS } from '../regions/lock/lock-layout.js'
import { addressSpaceLeft, checkAddressSpace } from '../runtime/memory/address-space.js'
import { reclaim } from '../runtime/memory/reclaim.js'
import { Control, Slot } from '../runtime/memory/control-layout.js'
import { Region } from '../runtime/memory/region.js'
import { RECORDER_WORDS } from '../observe/recorder/recorder-layout.js'
import { clearGroupMutex, GROUP_REGION_WORDS } from '../regions/txn/group-layout.js'
import { clearTxnAndLockMemory, TXN_REGION_WORDS } from '../regions/txn/txn-layout.js'
import { EVENT_BOARD_WORDS } from './event-board.js'
import type { Settings } from './settings.js'

/** All that the threads of an environment share. It can be posted to a thread as it is. */
export interface SharedMemory {
  control: SharedArrayBuffer
  events: SharedArrayBuffer
  buffers: BufferMemory
  locks: SharedArrayBuffer
  transactions: SharedArrayBuffer
  replication: SharedArrayBuffer
  /** The named statistics. */
  statistics: SharedArrayBuffer
  recorder: SharedArrayBuffer
}

export const STATISTICS_WORDS = 1024 * 1024

const REGION_WORDS = {
  control: Control.Size,
  events: EVENT_BOARD_WORDS,
  locks: LOCK_REGION_WORDS,
  transactions: TXN_REGION_WORDS,
  replication: GROUP_REGION_WORDS,
  statistics: STATISTICS_WORDS,
  recorder: RECORDER_WORDS,
} satisfies Record<Exclude<keyof SharedMemory, 'buffers'>, number>

/** As large as a region, so that it goes beside the regions and not into some gap. */
const SEPARATOR_BYTES = 32 * 1024 * 1024
/** About what a small environment touches outside its cache, with the threads' private buffers. */
const RESIDENT_BYTES = 4 * 1024 * 1024

/**
 * Linux joins adjacent reservations, and refuses to fork a process in which one is larger than the machine's memory.
 * An inaccessible mapping beside each environment's regions keeps them apart, so that `child_process` goes on working.
 */
const separators = new WeakMap<SharedMemory, ArrayBuffer>()
const ResizableBuffer = ArrayBuffer as new (bytes: number, options: { maxByteLength: number }) => ArrayBuffer

/** The environments whose caches grow, among those that this thread has set up and not yet let go of. */
const growing = new WeakSet<SharedMemory>()
let growingCount = 0

function reserve(cacheSize: number, firstBytes = cacheSize): SharedMemory {
  const purpose = `an environment with a cache of ${cacheSize} bytes`
  const sizes = [...Object.values(REGION_WORDS), new BufferLayout(slabsFor(cacheSize)).words]
  checkAddressSpace(
    sizes.reduce((bytes, words) => bytes + Region.bytesFor(words), cacheSize + SEPARATOR_BYTES),
    purpose,
  )
  try {
    const regions = Object.entries(REGION_WORDS).map(([name, words]) => [name, Region.allocate(words)])
    const memory = {
      ...Object.fromEntries(regions),
      buffers: allocateBufferMemory(firstBytes, cacheSize),
    } as SharedMemory
    separators.set(memory, new ResizableBuffer(0, { maxByteLength: SEPARATOR_BYTES }))
    return memory
  } catch (error) {
    throw new ClowderError(
      'ENOMEM',
      `could not set aside ${purpose} (${messageOf(error)}). Close other environments, or set a smaller cacheSize.`,
    )
  }
}

function reserveGrowing(): SharedMemory {
  const { firstBytes, ceilingBytes } = cacheBounds(allowedMemory(), growingCount)
  let memory
  try {
    // Where address space is scarce, a ceiling would take what other environments need.
    memory = reserve(addressSpaceLeft() === Infinity ? ceilingBytes : USUAL_CACHE_BYTES, firstBytes)
  } catch {
    // A system that does not overcommit refuses the ceiling.
    memory = reserve(USUAL_CACHE_BYTES, firstBytes)
  }
  growing.add(memory)
  growingCount++
  return memory
}

/** For each thread that lets go of the regions. */
export function reclaimSharedMemory(memory: SharedMemory): void {
  if (growing.delete(memory)) growingCount--
  reclaim(memory.buffers.segments, RESIDENT_BYTES + cacheBytesUsed(memory.buffers))
}

export function allocateSharedMemory(settings: Settings): SharedMemory {
  const memory = settings.cacheGrows ? reserveGrowing() : reserve(settings.cacheSize)
  new Int32Array(memory.control)[Control.SlotsUsed] = Slot.FirstCaller
  clearLockMemory(memory.locks, 0)
  return memory
}

/**
 * Makes the regions fresh for a new epoch, in place. No thread may be inside the engine. It may be cut off and run
 * again.
 */
export function clearSharedMemory(memory: SharedMemory): void {
  new Int32Array(memory.control)[Control.StatMutex] = 0
  clearGroupMutex(memory.replication)
  clearBufferMemory(memory.buffers)
  thawAllFiles(memory.buffers)
  clearTxnAndLockMemory(memory.transactions, memory.locks)
}
