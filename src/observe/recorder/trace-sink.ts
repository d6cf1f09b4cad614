import type { LockTable } from '../../regions/lock/lock-table.js'
import type { Region } from '../../runtime/memory/region.js'
import type { Notice } from './recorder-layout.js'
import type { SlotNotes } from './slot-notes.js'
import type { StackSampler } from './stack-sampler.js'
import type { Stretch } from './stretch-writer.js'
import type { ThreadWatch } from './thread-watch.js'
import type { TransactionKinds } from './transaction-kinds.js'

/** What a thread's runs and traces share, and where they write. `Tracer` is the one, and says what each member means. */
export interface TraceSink {
  readonly region: Region
  readonly table: LockTable
  readonly slots: SlotNotes
  readonly stacks: StackSampler
  readonly watch: ThreadWatch
  readonly runs: Array<object | undefined>
  readonly kinds: TransactionKinds
  readonly serial: number
  readonly failures: { turn: number; lockers: number[] }
  openTraces: number
  last: object | undefined
  lastMs: number
  records(serial: number): boolean
  record(stretch: Stretch): void
  notice(notice: Notice & { kind: 'conflict' | 'awaited' }): void
}
