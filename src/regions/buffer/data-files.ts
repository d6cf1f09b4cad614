import type { Directory, File } from '../../runtime/fs/directory.js'
import { dataFileName } from './file-id.js'

/** Each thread has its own descriptors, so without a bound they would multiply. */
const MAX_OPEN_FILES = 64

/** The data files that one thread has open. */
export class DataFiles {
  readonly directory: Directory
  private readonly open = new Map<number, File>()

  constructor(directory: Directory) {
    this.directory = directory
  }

  /** The result is good until the next call. */
  get(fileId: number, create: boolean): File {
    let file = this.open.get(fileId)
    if (!file) {
      if (this.open.size === MAX_OPEN_FILES) this.close(this.open.keys().next().value!)
      file = this.directory.open(dataFileName(fileId), create)
      this.open.set(fileId, file)
    }
    return file
  }

  close(fileId: number): void {
    const file = this.open.get(fileId)
    this.open.delete(fileId)
    file?.close()
  }

  closeAll(): void {
    for (const fileId of this.open.keys()) this.close(fileId)
  }
}
