import { expect, test } from 'vitest'
import { EVENT_BOARD_WORDS, EventBoard } from '../../src/engine/event-board.js'

function boards() {
  const buffer = new SharedArrayBuffer(EVENT_BOARD_WORDS * 4)
  return [new EventBoard(buffer), new EventBoard(buffer)]
}
const all = () => true

test('a reader that is far behind gets the latest of each kind in order, and the number that it missed', () => {
  const [writer, reader] = boards()
  writer.post('role', { role: 'client', generation: 1 })
  for (let logBytes = 0; logBytes < 1000; logBytes++) writer.post('checkpoint', { durationMs: 0, logBytes })
  writer.post('role', { role: 'master', generation: 2 })

  const notes = reader.take(all)
  expect(notes.map(({ detail }) => detail.role ?? detail.logBytes)).toEqual([
    'client',
    ...Array.from({ length: 255 }, (_, index) => 745 + index),
    'master',
  ])
  expect(notes.map(({ missed }) => missed).filter(Boolean)).toEqual([745])
  expect(reader.take(all)).toEqual([])
})

test('a kind that was not wanted is not handed out later', async () => {
  const [writer, reader] = boards()
  const changed = reader.changed()
  writer.post('role', { role: 'client', generation: 1 })
  await changed
  expect(reader.take((kind) => kind !== 'role')).toEqual([])
  writer.post('role', { role: 'master', generation: 2 })
  expect(reader.take(all)).toMatchObject([{ kind: 'role', missed: 0, detail: { role: 'master' } }])
})
