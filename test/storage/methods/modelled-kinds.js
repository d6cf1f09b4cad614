import { keyedKind } from './keyed-kind.js'
import { numberedKind } from './numbered-kind.js'

const minKeysPerPage = [undefined, 8]
const fillFactor = [undefined, 2, 300]

export const MODELLED_KINDS = Object.entries({
  hash: keyedKind({ type: 'hash', fillFactor }),
  'hash with duplicates': keyedKind({ type: 'hash', duplicates: ['unsorted', 'sorted'], fillFactor }),
  'unsorted duplicates': keyedKind({ duplicates: 'unsorted', minKeysPerPage }),
  'sorted duplicates': keyedKind({ duplicates: 'sorted', minKeysPerPage }),
  recordNumbers: keyedKind({ recordNumbers: true, minKeysPerPage }),
  recno: numberedKind({ type: 'recno' }),
  renumber: numberedKind({ type: 'recno', renumber: true }),
  queue: numberedKind({ type: 'queue', extentSize: [undefined, 4] }),
})
