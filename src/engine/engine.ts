import { StorageAccess } from '../storage/records/storage-access.js'
import { PagePool } from '../regions/buffer/page-pool.js'
import { reserveDescriptors } from '../runtime/fs/descriptors.js'
import type { Directory } from '../runtime/fs/directory.js'
import type { FileSystem } from '../runtime/fs/file-system.js'
import { lockNaming } from '../storage/methods/lock-naming.js'
import { Locks } from '../regions/lock/locks.js'
import { Log } from '../regions/log/log.js'
import { Slot } from '../runtime/memory/control-layout.js'
import { Driver } from '../runtime/memory/driver.js'
import { Region } from '../runtime/memory/region.js'
import { Thread } from '../runtime/memory/thread.js'
import { Recorder } from '../observe/recorder/recorder.js'
import { Group } from '../regions/txn/group.js'
import { EventBoard } from './event-board.js'
import { LogRetention } from './log-retention.js'
import { homeDirectory } from './home-directory.js'
import { RequiredFeatures } from './required-features.js'
import { checkSameRelease, type Settings } from './settings.js'
import { reclaimSharedMemory, type SharedMemory } from './shared-memory.js'

/** What a thread needs to take part in an environment. */
export interface Membership {
  settings: Settings
  memory: SharedMemory
  slot: number
}

/** One thread's access to the regions. Callers and actors run the same code on them. */
export class Engine extends StorageAccess {
  readonly settings: Settings
  readonly memory: SharedMemory
  readonly events: EventBoard
  /** An actor uses no other, since this is the one that is cut off when it stops. */
  readonly fileSystem: FileSystem
  readonly directory: Directory
  readonly features: RequiredFeatures
  readonly retention: LogRetention
  readonly driver: Driver
  readonly recorder: Recorder
  private readonly releaseDescriptors = reserveDescriptors()

  constructor({ settings, memory, slot }: Membership, fileSystem: FileSystem) {
    checkSameRelease(settings)
    const thread = new Thread(memory.control, slot)
    const directory = homeDirectory(settings, fileSystem, thread)
    const log = new Log(new Region(memory.transactions), thread, directory, settings.logFileSize)
    const pool = new PagePool(memory.buffers, thread, directory, () => log.end)
    const locks = new Locks(new Region(memory.locks), thread, settings, lockNaming(pool.files))
    super(thread, log, pool, locks, new Group(new Region(memory.replication), thread, log), settings.maxTransactions)
    this.settings = settings
    this.events = new EventBoard(memory.events)
    this.memory = memory
    this.fileSystem = fileSystem
    this.directory = directory
    this.features = new RequiredFeatures(thread, log, this.group)
    this.retention = new LogRetention(this, settings, this.features)
    this.recorder = thread.observer = new Recorder(new Region(memory.recorder), thread, locks.table)
    this.driver = new Driver(thread, slot < Slot.FirstCaller)
  }

  /** After `close`, on a caller's thread: a handle that the program keeps must not keep the cache. */
  releaseMemory(): void {
    this.pool.dropPages()
    this.forest.path.view = new DataView(new ArrayBuffer(0))
    reclaimSharedMemory(this.memory)
    this.memory.buffers.segments = []
  }

  close(): void {
    this.driver.sleeper.close()
    this.transactions.snapshots.forgetAll()
    this.log.files.close()
    this.pool.dataFiles.closeAll()
    this.releaseDescriptors()
  }
}
