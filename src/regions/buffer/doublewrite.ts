import { NoRoomError, type Directory, type File } from '../../runtime/fs/directory.js'
import { FORMAT_VERSION, Magic } from '../../runtime/fs/format.js'
import { pageBytesOf } from './file-id.js'
import { isPageIntact, PageField } from './page-header.js'

export const DOUBLEWRITE_FILE = 'doublewrite'

/** Byte offsets in each entry of the file. */
export const enum Entry {
  Magic = 0,
  Version = 4,
  FileId = 8,
  Page = 16,
}

export interface PageCopy {
  fileId: number
  page: number
  bytes: Buffer
}

export function writeEntryHeader(batch: Buffer, offset: number, fileId: number): void {
  batch.writeUInt32LE(Magic.Doublewrite, offset + Entry.Magic)
  batch.writeUInt32LE(FORMAT_VERSION, offset + Entry.Version)
  batch.writeUInt32LE(fileId, offset + Entry.FileId)
}

export function hasPageCopies(directory: Directory): boolean {
  const file = directory.openIfPresent(DOUBLEWRITE_FILE)
  try {
    return file !== undefined && file.size() > 0
  } finally {
    file?.close()
  }
}

/** No page was written in place after a torn copy, so the copies after it are not needed. */
export function* copiesIn(content: Buffer): Generator<PageCopy> {
  for (let offset = 0; offset + Entry.Page + PageField.Content <= content.length;) {
    const fileId = content.readInt32LE(offset + Entry.FileId)
    const pageBytes = pageBytesOf(fileId)
    const bytes = content.subarray(offset + Entry.Page, offset + Entry.Page + pageBytes)
    const page = bytes.readUInt32LE(PageField.Number)
    if (fileId <= 0 || bytes.length < pageBytes || !isPageIntact(bytes, 0, pageBytes, fileId, page)) return
    yield { fileId, page, bytes }
    offset += Entry.Page + pageBytes
  }
}

/**
 * Protects against torn pages. A page is durable here before it is written in place, and the file is emptied only
 * once those writes are durable too. So a page that a power cut tears always has a whole copy here.
 */
export class Doublewrite {
  private readonly directory: Directory
  private file: File | undefined = undefined
  sizeBytes = 0

  constructor(directory: Directory) {
    this.directory = directory
  }

  /** If there is no room, the file is cut back to `kept` bytes. */
  async append(batch: Buffer, length: number, kept = this.sizeBytes): Promise<void> {
    if (!this.file) {
      this.file = this.directory.open(DOUBLEWRITE_FILE, true)
      await this.directory.syncInBackground()
    }
    try {
      this.file.write(batch, 0, length, this.sizeBytes)
    } catch (error) {
      if (error instanceof NoRoomError && this.file.size() > kept) this.file.truncate(kept)
      throw error
    }
    this.sizeBytes += length
    await this.file.syncInBackground()
  }

  /** The whole copies that an earlier run left, oldest first. That run may not have synced them, so this does. */
  async recoverCopies(): Promise<PageCopy[]> {
    const content = this.directory.readWhole(DOUBLEWRITE_FILE)
    if (!content?.length) return []
    // They are written again too: after a failed sync, the system shows bytes that the disk lacks.
    this.sizeBytes = 0
    await this.append(content, content.length, content.length)
    return [...copiesIn(content)]
  }

  async empty(): Promise<void> {
    if (this.sizeBytes === 0) return
    this.file ??= this.directory.open(DOUBLEWRITE_FILE, false)
    this.file.truncate(0)
    this.sizeBytes = 0
    await this.file.syncInBackground()
  }

  close(): void {
    this.file?.close()
    this.file = undefined
  }
}
