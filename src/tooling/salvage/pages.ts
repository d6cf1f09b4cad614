import { SLACK_BYTES, viewOf } from '../../common/bytes.js'
import { ClowderError } from '../../common/errors.js'
import { copiesIn, DOUBLEWRITE_FILE } from '../../regions/buffer/doublewrite.js'
import { dataFileName, pageBytesOf } from '../../regions/buffer/file-id.js'
import { isPageIntact, pageLsn } from '../../regions/buffer/page-header.js'
import type { Directory, File } from '../../runtime/fs/directory.js'
import { pageFault } from '../../storage/btree/page-check.js'

const RECENT_PAGES = 64

/** What `read` returns, or undefined if the disk, or what it holds, lets that down. */
export function ifReadable<T>(read: () => T): T | undefined {
  try {
    return read()
  } catch (error) {
    if (error instanceof ClowderError && error.code !== 'DB_VERSION_MISMATCH') return undefined
    throw error
  }
}

export const blankPage = (fileId: number): Buffer => Buffer.alloc(pageBytesOf(fileId) + SLACK_BYTES)

/** The pages of an environment's files, each at offset 0 of a view of its own. Changes stay in memory. */
export class SalvagedPages {
  readonly directory: Directory
  private readonly changed = new Map<number, Map<number, DataView>>()
  private readonly recent = new Map<number, DataView>()
  private current: { fileId: number; file: File | undefined } | undefined = undefined

  constructor(directory: Directory) {
    this.directory = directory
    const doublewrite = ifReadable(() => directory.readWhole(DOUBLEWRITE_FILE))
    for (const { fileId, page, bytes } of doublewrite ? copiesIn(doublewrite) : []) {
      const copy = blankPage(fileId)
      bytes.copy(copy)
      const present = this.read(fileId, page)
      if (!present || pageLsn(present, 0) < pageLsn(viewOf(copy), 0)) this.keep(fileId, page, viewOf(copy))
    }
  }

  /** Those that have a changed page. */
  get changedFiles(): number[] {
    return [...this.changed.keys()]
  }

  /** Undefined if the page is missing or damaged. */
  read(fileId: number, page: number): DataView | undefined {
    const changed = this.changed.get(fileId)?.get(page)
    if (changed) return changed
    const file = this.fileOf(fileId)
    if (!file || page < 0) return undefined
    const view = this.recent.get(page) ?? this.load(file, fileId, page)
    this.recent.delete(page)
    if (view) this.recent.set(page, view)
    if (this.recent.size > RECENT_PAGES) this.recent.delete(this.recent.keys().next().value!)
    return view
  }

  keep(fileId: number, page: number, view: DataView): void {
    this.changed.set(fileId, (this.changed.get(fileId) ?? new Map<number, DataView>()).set(page, view))
  }

  /** One more than the highest page that there may be. */
  count(fileId: number): number {
    let count = Math.floor((ifReadable(() => this.fileOf(fileId)?.size()) ?? 0) / pageBytesOf(fileId))
    for (const page of this.changed.get(fileId)?.keys() ?? []) count = Math.max(count, page + 1)
    return count
  }

  placeOf(fileId: number, page: number): string {
    return `page ${page} of ${this.directory.pathOf(dataFileName(fileId))}`
  }

  close(): void {
    this.current?.file?.close()
    this.current = undefined
    this.recent.clear()
  }

  private fileOf(fileId: number): File | undefined {
    if (this.current?.fileId !== fileId) {
      this.close()
      this.current = { fileId, file: ifReadable(() => this.directory.open(dataFileName(fileId), false)) }
    }
    return this.current.file
  }

  private load(file: File, fileId: number, page: number): DataView | undefined {
    const pageBytes = pageBytesOf(fileId)
    const bytes = blankPage(fileId)
    if (ifReadable(() => file.read(bytes, 0, pageBytes, page * pageBytes)) !== pageBytes) return undefined
    const view = viewOf(bytes)
    return isPageIntact(bytes, 0, pageBytes, fileId, page) && !pageFault(view, 0, pageBytes, page) ? view : undefined
  }
}
