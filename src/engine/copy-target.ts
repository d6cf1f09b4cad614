import { invalid } from '../common/errors.js'
import { quote } from '../common/printable.js'
import { fileIdOfName } from '../regions/buffer/file-id.js'
import type { Directory, File } from '../runtime/fs/directory.js'
import { isLogFileName } from '../regions/log/log-files.js'
import { writeControl, type Checkpoint } from './control-file.js'
import type { Piece } from './log-pieces.js'

/**
 * Writes a copy into an empty directory. The control file comes last, when all else is durable, so that what a crash
 * leaves is either the whole copy or a directory that `open` refuses.
 */
export class CopyTarget {
  private readonly directory: Directory
  private readonly unsynced = new Set<string>()
  private current: { name: string; file: File } | undefined = undefined
  unsyncedBytes = 0

  constructor(directory: Directory) {
    this.directory = directory
  }

  write({ file: name, position, bytes }: Piece): void {
    if (fileIdOfName(name) === undefined && !isLogFileName(name)) throw invalid(`a copy has no file ${quote(name)}`)
    this.open(name).write(bytes, 0, bytes.length, position)
    this.unsynced.add(name)
    this.unsyncedBytes += bytes.length
  }

  /** Syncs what has been written so far, so that `finish` is shorter. No other call may be made meanwhile. */
  async syncInBackground(): Promise<void> {
    for (const name of this.unsynced) await this.open(name).syncInBackground()
    this.unsynced.clear()
    this.unsyncedBytes = 0
  }

  finish(checkpoint: Checkpoint): void {
    for (const name of this.unsynced) this.open(name).sync()
    this.close()
    this.directory.sync()
    writeControl(this.directory, checkpoint)
  }

  close(): void {
    const current = this.current
    this.current = undefined
    current?.file.close()
  }

  private open(name: string): File {
    if (this.current?.name === name) return this.current.file
    this.close()
    return (this.current = { name, file: this.directory.open(name, true) }).file
  }
}
