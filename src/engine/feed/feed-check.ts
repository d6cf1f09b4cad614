import { quote } from '../../common/printable.js'
import { LogLimit } from '../../regions/log/record-layout.js'
import { MetaField, TreeId } from '../../storage/btree/meta-layout.js'
import type { StorageAccess } from '../../storage/records/storage-access.js'
import { CATALOG_FILE } from '../catalog.js'
import { Consumers } from './consumers.js'

/** A step, for `verify`: the log positions that a file stores for change feeds must lie in the log's past. */
export function feedProblems(storage: StorageAccess, fileId: number): string[] {
  const isPosition = (lsn: number): boolean => lsn >= 0 && lsn <= storage.log.end && lsn % LogLimit.Alignment === 0
  if (fileId !== CATALOG_FILE) {
    const start = storage.forest.tree(fileId, TreeId.Records).metaDouble(MetaField.FeedStart)
    return isPosition(start) ? [] : [`says that the change feed starts at ${start}, which is not in the log`]
  }
  return new Consumers(storage)
    .list()
    .filter(({ place }) => !isPosition(place))
    .map(({ name, place }) => `leads to consumer ${quote(name)}, whose place ${place} is not in the log`)
}
