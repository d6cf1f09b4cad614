import { expect, test } from 'vitest'
import { Bytes } from '../../../src/common/bytes.js'
import { RecordType } from '../../../src/regions/log/record-layout.js'
import { LogRecord } from '../../../src/regions/log/record.js'
import { applyChange, ChangeField } from '../../../src/storage/btree/change-record.js'
import { newPageBuffer, startNode } from '../../../src/storage/btree/node-edit.js'
import { Tag } from '../../../src/storage/btree/node-layout.js'
import { search } from '../../../src/storage/btree/node-search.js'

test("a record whose key ends with its reader's buffer is redone, although less than a slot's head is left of it", () => {
  const key = Bytes.from(Buffer.from('shared-part!'))
  const length = ChangeField.Key + key.length
  const record = new LogRecord(length).begin(RecordType.Change, 1)
  record.bytes.fill(0, ChangeField.File).set(key.content(), ChangeField.Key)
  record.view.setUint16(ChangeField.KeyLength, key.length, true)
  record.view.setUint16(ChangeField.OldTag, Tag.Tombstone, true)
  const leaf = newPageBuffer()
  startNode(leaf, 512, 0, key.view, 0, key.length - 1)

  applyChange(record.end(length), leaf, 0)
  expect(search(leaf, 0, key)).toBe(0)
})
