import fs from 'node:fs'
import { expect, test } from 'vitest'
import { pageChecksum, PageField } from '../../src/regions/buffer/page-header.js'
import { MetaField, rootField, TreeId } from '../../src/storage/btree/meta-layout.js'
import { removeCell } from '../../src/storage/btree/node-edit.js'
import {
  childOf,
  LeafField,
  levelOf,
  NodeField,
  payloadOf,
  SlotField,
  slotOf,
} from '../../src/storage/btree/node-layout.js'
import { numbered, Threadless } from '../support/threadless.js'

const PAGE = 512

/** A data file's bytes, and where its landmarks start. Its root is a branch, and its first record has a large value. */
function survey(content) {
  const view = new DataView(content.buffer, content.byteOffset, content.length)
  const firstLeaf = (page) => (levelOf(view, page) === 0 ? page : firstLeaf(childOf(view, page, 0) * PAGE))
  const root = view.getInt32(rootField(TreeId.Records), true) * PAGE
  const pieces = firstLeaf(view.getInt32(rootField(TreeId.Overflow), true) * PAGE)
  const add = (offset, change) => view.setUint16(offset, view.getUint16(offset, true) + change, true)
  return {
    content,
    view,
    add,
    root,
    pieces,
    leaf: firstLeaf(root),
    childOfRoot: (index) => childOf(view, root, index) * PAGE,
  }
}

async function problemsAfter(plant, { keepsChecksums = false } = {}) {
  const rig = await Threadless.open()
  const db = await rig.database('cats')
  await rig.caller().write(db, [['0', 'L'.repeat(1000)], ...numbered(150, 'value').reverse()])
  await rig.actors.transaction.shutDown()
  rig.crash()
  const original = fs.readFileSync(rig.pathOf(db))
  const changed = plant(survey(original))
  const content = Buffer.isBuffer(changed) ? changed : original
  for (let page = 0; !keepsChecksums && page < content.length; page += PAGE) {
    content.writeUInt32LE(pageChecksum(content, page, PAGE, db.fileId), page + PageField.Checksum)
  }
  fs.writeFileSync(rig.pathOf(db), content)
  return (await Threadless.open({}, rig.home)).actors.transaction.verify()
}

const naming = (problem) => expect.stringMatching(new RegExp(`^"cats": .*page \\d+ of .*data\\.\\w+ .*${problem}`))

test('a sound file has no problem', async () => {
  expect(await problemsAfter(() => {})).toEqual([])
})

test.each([
  ['fails its checksum', ({ add, leaf }) => add(leaf + 500, 1)],
  ['fails its checksum', ({ content, leaf, childOfRoot }) => content.copy(content, childOfRoot(1), leaf, leaf + PAGE)],
  ['cut short', ({ content }) => content.subarray(0, -PAGE)],
])('damage on the disk is found: %s', async (problem, plant) => {
  expect(await problemsAfter(plant, { keepsChecksums: true })).toEqual([naming(problem)])
})

test.each([
  ['is not a meta page', ({ add }) => add(MetaField.Magic, 1)],
  ['is newer than the log', ({ view, leaf }) => view.setFloat64(leaf + PageField.Lsn, 2 ** 40, true)],
  ['is not a tree page', ({ view, leaf }) => view.setUint8(leaf + NodeField.Type, 0)],
  ['has slots among its cells', ({ add, leaf }) => add(leaf + NodeField.Count, 40)],
  [
    'has cells that overlap',
    ({ view, add, leaf }) =>
      [3, -3].forEach((bytes, index) => add(payloadOf(view, leaf, 2 + index) + LeafField.Tag, bytes)),
  ],
  ['miscounts its free bytes', ({ add, leaf }) => add(leaf + NodeField.Garbage, 1)],
  ['is at level 0, not 1', ({ view, root }) => view.setUint8(root + NodeField.Level, 2)],
  ['out of order', ({ view, leaf }) => view.setInt32(slotOf(view, leaf, 1) + SlotField.Head, 2 ** 31 - 1, true)],
  ['a prefix that its fences lack', ({ add, childOfRoot }) => add(childOfRoot(2) + NodeField.Prefix, 1)],
  ['is in a tree twice', ({ view, root, leaf }) => view.setInt32(payloadOf(view, root, 0), leaf / PAGE, true)],
  ['outside the file', ({ view, root }) => view.setInt32(root + NodeField.FirstChild, 9999, true)],
  ['is neither in use nor free', ({ add }) => add(MetaField.PageCount, 1)],
  ['is both in use and free', ({ add, root }) => add(MetaField.Map, 1 << (root / PAGE))],
  ['counts 1 free pages where the map has 0', ({ add }) => add(MetaField.FreeCount, 1)],
  ['which lacks \\d+ bytes', ({ view, pieces }) => removeCell(view, pieces, 1)],
  ['that no record has', ({ view, leaf }) => removeCell(view, leaf, 0)],
])('a fault under a good checksum is found: %s', async (problem, plant) => {
  expect(await problemsAfter(plant)).toContainEqual(naming(problem))
})
