import { copyBytes, type Bytes } from '../../common/bytes.js'
import { ClowderError } from '../../common/errors.js'
import { FileLimit, pageBytesOf } from '../../regions/buffer/file-id.js'
import { FileState } from '../../regions/buffer/file-table.js'
import { PageField, pageLsn } from '../../regions/buffer/page-header.js'
import type { PagePool } from '../../regions/buffer/page-pool.js'
import type { Log } from '../../regions/log/log.js'
import { RecordType } from '../../regions/log/record-layout.js'
import type { LogRecord } from '../../regions/log/record.js'
import { Topic } from '../../runtime/memory/control-layout.js'
import { Wait } from '../../runtime/memory/wait.js'
import { fileOfRecord } from './change-record.js'
import { signalEdit } from './file-signals.js'
import { heapStart, slotsEnd } from './node-edit.js'
import { editFits, malformedRecord } from './record-check.js'
import { applyEdit, Edit, editBytes, EditField, forEachEdit, StructureField } from './structure-record.js'

/**
 * An atomic change to several pages of a file. It latches them, notes its edits in one log record, and only then
 * applies that record, so it can be given up at any point before. It belongs to no transaction and is never undone.
 *
 * Tree pages are latched from the top down or only if they are free; then come the meta page, space maps, new pages.
 */
export class Action {
  readonly pool: PagePool
  readonly fileId: number
  private readonly log: Log
  /** The frame of each page that is latched. */
  private readonly frames = new Map<number, number>()
  private readonly words = new Map<number, number>()
  private length: number = StructureField.Edits
  private count = 0
  private isApplied = false
  private isHalfApplied = false

  private constructor(pool: PagePool, log: Log, fileId: number) {
    this.pool = pool
    this.log = log
    this.fileId = fileId
  }

  /** Whatever edits `work` has made when it returns take effect. If it throws, none does. */
  static run<T>(pool: PagePool, log: Log, fileId: number, work: (action: Action) => T): T {
    const action = new Action(pool, log, fileId)
    try {
      const result = work(action)
      if (action.count > 0) action.commit()
      return result
    } finally {
      action.release()
    }
  }

  /** A step: applies a record again, to those of its pages that lack it. */
  static redo(pool: PagePool, log: Log, record: LogRecord): void {
    Action.run(pool, log, fileOfRecord(record), (action) => {
      const lacking = new Set<number>()
      forEachEdit(record, (_, kind, page) => {
        const frame = kind === Edit.Image ? action.claim(page) : action.latch(page)
        if (kind === Edit.Image || pageLsn(pool.viewOf(frame), pool.offsetOf(frame)) < record.lsn) lacking.add(page)
      })
      // While a client's `verify` has the file frozen, its structure must not change, just as on a master.
      const isThawed = (): boolean => pool.files.stateOf(action.fileId) !== FileState.Frozen
      if (!isThawed()) throw new Wait(isThawed, Topic.Pages)
      for (const page of lacking) pool.markDirty(action.latch(page))
      action.apply(record, lacking, true)
    })
  }

  /** Fails if the frame has changed since it had this version. */
  tryLatch(page: number, frame: number, version: number): boolean {
    if (!this.pool.tryLatch(frame, version)) return false
    this.frames.set(page, frame)
    return true
  }

  latch(page: number): number {
    return this.frames.get(page) ?? this.hold(page, this.pool.latch(this.fileId, page))
  }

  /** For a page that this action will give an image. */
  claim(page: number): number {
    return this.frames.get(page) ?? this.hold(page, this.pool.claim(this.fileId, page))
  }

  /** A word of a page as it will be. It latches the page. */
  word(page: number, offset: number): number {
    const frame = this.latch(page)
    return (
      this.words.get(page * FileLimit.MaxPageBytes + offset) ??
      this.pool.viewOf(frame).getInt32(this.pool.offsetOf(frame) + offset, true)
    )
  }

  setWord(page: number, offset: number, value: number): void {
    this.words.set(page * FileLimit.MaxPageBytes + offset, value)
    this.edit(Edit.SetWord, page, offset, value, 0)
  }

  /** Gives the page the content of `source` up to `frontEnd` and from `backStart`, with zeros between. */
  image(page: number, source: DataView, start: number, frontEnd: number, backStart: number): void {
    const front = frontEnd - PageField.Content
    const back = pageBytesOf(this.fileId) - backStart
    const bytes = this.edit(Edit.Image, page, frontEnd, backStart, front + back)
    copyBytes(source, start + PageField.Content, this.log.draft.view, bytes, front)
    copyBytes(source, start + backStart, this.log.draft.view, bytes + front, back)
  }

  nodeImage(page: number, source: DataView, start = 0): void {
    this.image(page, source, start, slotsEnd(source, start), heapStart(source, start))
  }

  link(page: number, index: number, separator: Bytes, child: number): void {
    const bytes = this.edit(Edit.Link, page, index, child, separator.length)
    copyBytes(separator.view, 0, this.log.draft.view, bytes, separator.length)
  }

  remove(page: number, index: number): void {
    this.edit(Edit.Remove, page, index, 0, 0)
  }

  keep(page: number, count: number, prefix: Bytes, prefixLength: number): void {
    copyBytes(prefix.view, 0, this.log.draft.view, this.edit(Edit.Keep, page, count, 0, prefixLength), prefixLength)
  }

  private hold(page: number, frame: number): number {
    this.frames.set(page, frame)
    return frame
  }

  /** Returns where the edit's bytes go. */
  private edit(kind: Edit, page: number, a: number, b: number, length: number): number {
    const { view } = this.log.draft
    const edit = this.length
    this.length += editBytes(length)
    this.count++
    view.setInt32(this.length - 4, 0)
    view.setInt32(edit + EditField.Kind, kind, true)
    view.setInt32(edit + EditField.Page, page, true)
    view.setInt32(edit + EditField.A, a, true)
    view.setInt32(edit + EditField.B, b, true)
    view.setInt32(edit + EditField.Length, length, true)
    return edit + EditField.Bytes
  }

  private commit(): void {
    // Callers check this first. If one did not, this site's log would silently differ from its master's.
    if (this.log.isCopy) throw new ClowderError('DB_REP_NOTMASTER', 'a client cannot change its pages')
    const { draft } = this.log
    const pages = new Set<number>()
    draft.begin(RecordType.Structure)
    draft.view.setInt32(StructureField.File, this.fileId, true)
    draft.view.setInt32(StructureField.Count, this.count, true)
    draft.end(this.length)
    forEachEdit(draft, (_edit, _kind, page) => pages.add(page))
    for (const page of pages) this.pool.markDirty(this.frames.get(page)!)
    this.log.append()
    this.apply(draft, pages, false)
  }

  private apply(record: LogRecord, pages: Set<number>, isRedo: boolean): void {
    const { pool } = this
    this.isApplied = this.isHalfApplied = true
    forEachEdit(record, (edit, kind, page) => {
      if (!pages.has(page)) return
      const frame = this.frames.get(page)!
      if (isRedo && !editFits(record.view, edit, pool.viewOf(frame), pool.offsetOf(frame))) this.refuse(record)
      if (kind === Edit.SetWord) signalEdit(pool.files, record, edit, pool.viewOf(frame), pool.offsetOf(frame))
      applyEdit(record.view, edit, pool.viewOf(frame), pool.offsetOf(frame))
      pool.viewOf(frame).setFloat64(pool.offsetOf(frame) + PageField.Lsn, record.lsn, true)
    })
    for (const page of isRedo ? pages : []) {
      const frame = this.frames.get(page)!
      if (pool.faultOf(pool.viewOf(frame), pool.offsetOf(frame), pageBytesOf(this.fileId), page)) this.refuse(record)
    }
    this.isHalfApplied = false
  }

  private refuse(record: LogRecord): never {
    const error = malformedRecord(this.log, record.lsn)
    this.pool.stop(error)
    throw error
  }

  /** Pages that were only latched get a new version too: a freed page's readers must start again. */
  private release(): void {
    // Nobody may read or write back such pages, so they stay latched until the restart.
    if (this.isHalfApplied) return
    for (const frame of this.frames.values()) {
      if (this.isApplied) this.pool.unlatch(frame)
      else this.pool.unlatchUnchanged(frame)
    }
  }
}
