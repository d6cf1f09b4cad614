import { EventEmitter } from 'node:events'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Channel } from '../../dist/src/remote/channel.js'
import { FrameReader, FrameWriter } from '../../dist/src/remote/frames.js'
import { coded } from '../support/environments.js'
import { seedOr } from '../support/seeds.js'

const LIMITS = { messageBytes: 1000, partBytes: 1000, parts: 4 }

test('frames come out whole however the stream is cut', () => {
  const part = fc.option(fc.uint8Array({ maxLength: 100 }).map(Buffer.from), { nil: undefined })
  const word = fc.constantFrom(undefined, null, 127, 128, 2 ** 32 - 1, 2 ** 32, 'get', 'increment', { a: ['get'] })
  const item = fc.oneof(fc.integer(), fc.double(), fc.boolean(), fc.string(), word)
  const frame = fc.record({ message: fc.array(item), parts: fc.array(part, { maxLength: 4 }) })
  const property = fc.property(fc.array(frame), fc.integer({ min: 1, max: 300 }), (frames, chunkBytes) => {
    const [writer, reader] = [new FrameWriter(LIMITS), new FrameReader(LIMITS)]
    for (const { message, parts } of frames) writer.add(message, parts)
    const [stream, read] = [writer.take(), []]
    for (let start = 0; start < stream.length; start += chunkBytes) {
      reader.push(stream.subarray(start, start + chunkBytes))
      for (let next; (next = reader.next());) read.push({ message: next.message, parts: next.parts })
    }
    expect(read).toEqual(frames)
  })
  fc.assert(property, { seed: seedOr(18) })
})

test('a frame past a limit is not written, and is refused from its header alone', () => {
  const [writer, reader] = [new FrameWriter(LIMITS), new FrameReader(LIMITS)]
  expect(() => writer.add([], [Buffer.alloc(1000)])).toThrow(coded('EINVAL', /the limit is 1000/))
  expect(writer.bytes).toBe(0)
  reader.push(Buffer.alloc(8, 0xff))
  expect(() => reader.next()).toThrow(coded('EINVAL', /the limit is 1000/))
})

/** One end of a connection. What it writes stays in `main` or `shortcut` until the test delivers it. */
function endOfConnection() {
  const end = { main: [], shortcut: [], added: 0, taken: [] }
  end.channel = new Channel(LIMITS, LIMITS, (bytes) => end.main.push(bytes))
  end.socket = Object.assign(new EventEmitter(), { writableLength: 0, destroy() {} })
  end.socket.write = (bytes) => end.shortcut.push(bytes)
  end.take = () => {
    for (let frame; (frame = end.channel.next());) end.taken.push(frame.message[0])
  }
  end.channel.takeShortcut(end.socket, new FrameReader(LIMITS), end.take)
  return end
}

test('frames are taken once and in order by either way, and the main way never waits for the shortcut', () => {
  const send = (from, mayTakeShortcut) => (from.channel.add([from.added++]), from.channel.flush(mayTakeShortcut))
  const deliverMain = (from, to) => from.main.length > 0 && (to.channel.push(from.main.shift()), to.take())
  const actions = {
    add: (from) => from.channel.add([from.added++]),
    sendQuickly: (from) => send(from, true),
    sendSafely: (from) => send(from, false),
    deliverMain,
    deliverShortcut: (from, to) => from.shortcut.length > 0 && to.socket.emit('data', from.shortcut.shift()),
    closeShortcut: (from) => from.added > 30 && from.socket.emit('close'),
  }
  const steps = fc.array(fc.tuple(fc.constantFrom(...Object.keys(actions)), fc.nat(1)), { size: 'large' })
  const property = fc.property(steps, (steps) => {
    const ends = [endOfConnection(), endOfConnection()]
    for (const [action, side] of steps) actions[action](ends[side], ends[1 - side])
    for (const [from, to] of [ends, ends.toReversed()]) {
      send(from, false)
      while (from.main.length > 0) deliverMain(from, to)
      expect(to.taken).toEqual(Array.from({ length: from.added }, (_, number) => number))
    }
  })
  fc.assert(property, { seed: seedOr(18) })
})
