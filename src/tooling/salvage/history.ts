import type { Bytes } from '../../common/bytes.js'
import { readControl, type Checkpoint } from '../../engine/control-file.js'
import { countOf } from '../../observe/profile/labels.js'
import { OfflineLog } from '../../regions/log/offline-log.js'
import { RecordType } from '../../regions/log/record-layout.js'
import { ChangeField, changeField, revertValue } from '../../storage/btree/change-record.js'
import { stampLsn, stampWriter } from '../../storage/btree/node-layout.js'
import { isWellFormed } from '../../storage/btree/record-check.js'
import { ifReadable, type SalvagedPages } from './pages.js'
import { redo } from './redo.js'

/**
 * Log from before the checkpoint may hold all of a damaged page. What it rebuilds is kept in memory, hence the limit.
 */
const EARLIER_LOG_BYTES = 64 * 1024 * 1024
const LOG_BYTES_WITHOUT_CHECKPOINT = 256 * 1024 * 1024
const RECORDS_PER_PAUSE = 4096

/** What the log adds to the pages: the changes that they lack, and which changes never committed. */
export class SalvagedHistory {
  private readonly pages: SalvagedPages
  private readonly skip: (what: string) => void
  private readonly log: OfflineLog
  private readonly checkpoint: Checkpoint | undefined
  /** For each writer slot whose transaction was unfinished, its first position. */
  private readonly unfinished = new Map<number, number>()

  constructor(pages: SalvagedPages, skip: (what: string) => void) {
    this.pages = pages
    this.skip = skip
    this.checkpoint = ifReadable(() => readControl(pages.directory))
    this.log = new OfflineLog(pages.directory)
  }

  /** It yields now and then. */
  *replay(): Generator<void> {
    const { checkpoint, log } = this
    const wanted = checkpoint
      ? checkpoint.redoFrom - EARLIER_LOG_BYTES
      : (log.extents.at(-1)?.end ?? 0) - LOG_BYTES_WITHOUT_CHECKPOINT
    const from = Math.max(0, wanted)
    const end = yield* this.findEnd(from)
    const lasts = new Map(checkpoint?.writers.map(({ writer, last }) => [writer, last]))
    let [count, refused] = [0, 0]
    for (const record of log.records(from, end)) {
      if (record.writer !== 0) lasts.set(record.writer, Math.max(record.lsn, lasts.get(record.writer) ?? 0))
      if (!redo(this.pages, record)) refused++
      if (++count % RECORDS_PER_PAUSE === 0) yield
    }
    if (refused > 0) this.skip(`${countOf(refused, 'change')} in the log that built on a lost one`)
    // `redo` has altered records in the reader's buffer.
    log.forget()
    for (const [writer, last] of lasts) this.noteIfUnfinished(writer, last)
  }

  /**
   * Turns a cell's value, whose stamp is at `stamp`, into its last committed one, and returns its tag. Undefined if
   * that is lost.
   */
  committedVersion(view: DataView, stamp: number, tag: number, value: Bytes): number | undefined {
    let lsn = stampLsn(view, stamp)
    for (let writer = stampWriter(view, stamp); lsn >= (this.unfinished.get(writer) ?? Infinity);) {
      const record = this.log.recordAt(lsn)
      if (record?.type !== RecordType.Change || !isWellFormed(record) || !revertValue(record, value, 0))
        return undefined
      const before = stampLsn(record.view, record.at + ChangeField.Stamp)
      if (before >= lsn) return undefined
      lsn = before
      writer = stampWriter(record.view, record.at + ChangeField.Stamp)
      tag = changeField(record, ChangeField.OldTag)
    }
    return tag
  }

  close(): void {
    this.log.close()
  }

  /** The log ends at its first gap that was never durable, as it does for recovery. Earlier gaps are damage. */
  private *findEnd(from: number): Generator<void, number> {
    const { checkpoint, log } = this
    const gaps: Array<{ from: number; to: number }> = []
    let durable = checkpoint?.durableTo ?? 0
    let end = checkpoint?.redoFrom
    let count = 0
    for (const record of log.records(from)) {
      if (end !== undefined && record.lsn > end) gaps.push({ from: end, to: record.lsn })
      end = Math.max(end ?? 0, record.lsn + record.length)
      durable = Math.max(durable, record.durableLsn)
      if (++count % RECORDS_PER_PAUSE === 0) yield
    }
    if (end === undefined) this.skip('the log, none of which can be read')
    else if (end < durable) gaps.push({ from: end, to: durable })
    for (const gap of gaps) {
      if (gap.from >= durable) return gap.from
      const place = gap.from < log.start ? 'a missing file' : log.files.placeOf(gap.from)
      this.skip(
        `${gap.to - gap.from} bytes of log, in ${place}. The transactions there may be missing, or there in part`,
      )
    }
    return end ?? 0
  }

  private noteIfUnfinished(writer: number, last: number): void {
    let record = this.log.recordAt(last)
    if (record?.type === RecordType.Commit || record?.type === RecordType.Abort) return
    if (record?.type === RecordType.Prepare) this.skip('the changes of a prepared transaction')
    let first = last
    for (; record && record.previous !== 0; record = this.log.recordAt(first)) first = record.previous
    const saved = this.checkpoint?.writers.find((each) => each.writer === writer && each.last >= first)
    this.unfinished.set(writer, Math.min(first, saved?.first ?? first))
  }
}
