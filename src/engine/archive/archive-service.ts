import type { Log } from '../../regions/log/log.js'
import { Directory } from '../../runtime/fs/directory.js'
import type { FileSystem } from '../../runtime/fs/file-system.js'
import { makeDirectory } from '../../runtime/fs/make-directory.js'
import type { LogSpan } from './archive-index.js'
import { ArchiveWriter } from './archive-writer.js'

/** How far the archive reaches, and from where on the environment must keep its log for it. */
export interface ArchivePlace {
  end: number
  neededFrom: number
}

/** Every call that touches an archive's disk. They all block, so they get a thread on which that holds up nobody. */
export class ArchiveService {
  private readonly directory: Directory
  private readonly log: Log
  private writer: ArchiveWriter | undefined = undefined

  constructor(path: string, fileSystem: FileSystem, log: Log) {
    this.directory = new Directory(path, fileSystem)
    this.log = log
  }

  makeDirectory(): void {
    makeDirectory(this.directory.path)
  }

  /** Starts from the archive's index, at first and after any failure. `lost` is log that the archive can never get. */
  attach(mayLeaveGap: boolean): ArchivePlace & { lost: LogSpan | undefined } {
    this.detach()
    this.writer = new ArchiveWriter(this.directory, this.log, mayLeaveGap)
    return { ...this.place, lost: this.writer.lost }
  }

  copyToward(target: number): ArchivePlace {
    this.writer!.copyToward(target)
    return this.place
  }

  commit(): void {
    this.writer!.commit()
  }

  detach(): void {
    const { writer } = this
    this.writer = undefined
    try {
      writer?.close()
    } catch {
      // Whatever it had not synced is written again.
    }
  }

  private get place(): ArchivePlace {
    const { end, neededFrom } = this.writer!
    return { end, neededFrom }
  }
}
