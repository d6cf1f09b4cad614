import type { Action } from './action.js'
import { META_PAGE, type MetaField } from './meta-layout.js'

const halves = new DataView(new ArrayBuffer(8))

export function metaDoubleIn(action: Action, field: MetaField): number {
  for (const half of [0, 4]) halves.setInt32(half, action.word(META_PAGE, field + half), true)
  return halves.getFloat64(0, true)
}

/** Logs nothing if the field has that value already. */
export function setMetaDouble(action: Action, field: MetaField, value: number): void {
  halves.setFloat64(0, value, true)
  for (const half of [0, 4]) {
    const word = halves.getInt32(half, true)
    if (word !== action.word(META_PAGE, field + half)) action.setWord(META_PAGE, field + half, word)
  }
}
