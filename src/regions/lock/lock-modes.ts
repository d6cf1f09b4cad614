import { invalid } from '../../common/errors.js'
import { describeValue } from '../../common/printable.js'
import type { LockMode } from '../../api/types/index.js'
import { Mode, Space } from './lock-layout.js'

type Matrix = ReadonlyArray<ReadonlyArray<0 | 1>>

const NAMES = ['read', 'write', 'iread', 'iwrite', 'iwr'] as const
/** [requested][held], in the order of the names. As in Berkeley DB, two `iwr` locks do not conflict. */
const DEFAULT_MATRIX: Matrix = [
  [0, 1, 0, 1, 1],
  [1, 1, 1, 1, 1],
  [0, 1, 0, 0, 0],
  [1, 1, 0, 0, 0],
  [1, 1, 0, 0, 0],
]

/** The lock modes and their conflicts. A caller's matrix applies to the caller's own objects only. */
export class LockModes {
  readonly count: number
  private readonly isCustom: boolean
  private readonly masks: Int32Array

  constructor(matrix: Matrix | undefined) {
    const rows = matrix ?? DEFAULT_MATRIX
    this.isCustom = matrix !== undefined
    this.count = rows.length
    this.masks = Int32Array.from(rows, (row) => row.reduce<number>((mask, bit, held) => mask | (bit << held), 0))
  }

  /** A bit for each held mode that a request conflicts with. */
  conflictsOf(space: number, mode: number): number {
    if (space === Space.Own) return this.masks[mode]
    return mode === Mode.Write ? (1 << Mode.Read) | (1 << Mode.Write) : 1 << Mode.Write
  }

  /** For the caller's own objects. */
  excludesAll(mode: number): boolean {
    return this.masks[mode] >>> 0 === 2 ** this.count - 1
  }

  indexOf(mode: LockMode): number {
    if (this.isCustom) {
      if (typeof mode === 'number' && Number.isInteger(mode) && mode >= 0 && mode < this.count) return mode
      throw invalid(`mode ${describeValue(mode)} is not in lockConflicts, whose modes are 0 to ${this.count - 1}`)
    }
    const index = mode === 'write' ? Mode.Write : NAMES.indexOf(mode as 'read')
    if (index >= 0) return index
    throw invalid(`mode ${describeValue(mode)} is not one of ${NAMES.join(', ')}; numbers go with lockConflicts`)
  }

  nameOf(space: number, mode: number): LockMode {
    return space === Space.Own && this.isCustom ? mode : NAMES[mode]
  }

  /** For the deadlock policies that count write locks. In a caller's matrix, that is a mode which excludes itself. */
  isWrite(space: number, mode: number): boolean {
    if (space === Space.Own && this.isCustom) return (this.masks[mode] & (1 << mode)) !== 0
    return NAMES[mode] !== 'read' && NAMES[mode] !== 'iread'
  }
}
