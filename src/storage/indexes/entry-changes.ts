import { codeOf } from '../../common/errors.js'
import type { IndexEntry } from './entry-layout.js'
import { NO_ENTRIES } from './entry-maker.js'
import type { IndexedRecord } from './indexed-record.js'
import type { SecondaryIndex } from './secondary-index.js'
import { giveBytes } from './spare-bytes.js'

export interface EntryChange {
  readonly index: SecondaryIndex
  readonly entry: IndexEntry
  readonly isAdded: boolean
}

/** A stored record can have a field that is no key only until a build reaches it. It has no entries until then. */
function storedEntries(index: SecondaryIndex, record: IndexedRecord): readonly IndexEntry[] {
  try {
    return index.maker.entriesOf(record)
  } catch (error) {
    if (codeOf(error) === 'EINVAL') return NO_ENTRIES
    throw error
  }
}

/** What must change in the indexes when one version of a record replaces another. Entries that both have stay. */
export function entryChanges(
  indexes: readonly SecondaryIndex[],
  before: IndexedRecord | undefined,
  after: IndexedRecord | undefined,
): EntryChange[] {
  const changes: EntryChange[] = []
  for (const index of indexes) {
    const old = before ? storedEntries(index, before) : NO_ENTRIES
    const wanted = after ? index.maker.entriesOf(after) : NO_ENTRIES
    for (let from = 0, to = 0; from < old.length || to < wanted.length;) {
      const order = from === old.length ? 1 : to === wanted.length ? -1 : old[from].key.compare(wanted[to].key)
      if (order !== 0) changes.push({ index, entry: order < 0 ? old[from] : wanted[to], isAdded: order > 0 })
      else for (const same of [old[from], wanted[to]]) giveBytes(same.key)
      if (order <= 0) from++
      if (order >= 0) to++
    }
  }
  return changes
}
