import { allocateBufferMemory, clearBufferMemory, type BufferMemory } from '../regions/buffer/buffer-layout.js'
import { thawAllFiles } from '../regions/buffer/file-table.js'
import { clearLockMemory, LOCK_REGION_WORDS } from '../regions/lock/lock-layout.js'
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

export function allocateSharedMemory(settings: Settings): SharedMemory {
  const memory = {
    control: Region.allocate(Control.Size),
    events: Region.allocate(EVENT_BOARD_WORDS),
    buffers: allocateBufferMemory(settings.cacheSize),
    locks: Region.allocate(LOCK_REGION_WORDS),
    transactions: Region.allocate(TXN_REGION_WORDS),
    replication: Region.allocate(GROUP_REGION_WORDS),
    statistics: Region.allocate(STATISTICS_WORDS),
    recorder: Region.allocate(RECORDER_WORDS),
  }
  new Int32Array(memory.control)[Control.SlotsUsed] = Slot.FirstCaller
  clearLockMemory(memory.locks, 0)
  return memory
}

/** Makes the regions fresh for a new epoch, in place. No thread may be inside the engine. It may be cut off and run again. */
export function clearSharedMemory(memory: SharedMemory): void {
  new Int32Array(memory.control)[Control.StatMutex] = 0
  clearGroupMutex(memory.replication)
  clearBufferMemory(memory.buffers)
  thawAllFiles(memory.buffers)
  clearTxnAndLockMemory(memory.transactions, memory.locks)
}
