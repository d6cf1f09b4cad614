import fc from 'fast-check'
import { expect, test } from 'vitest'
import { FrameReader, FrameWriter } from '../../dist/src/remote/frames.js'
import { coded } from '../support/environments.js'
import { seedOr } from '../support/seeds.js'

const LIMITS = { messageBytes: 1000, partBytes: 1000, parts: 4 }

test('frames come out whole however the stream is cut', () => {
  const part = fc.option(fc.uint8Array({ maxLength: 100 }).map(Buffer.from), { nil: undefined })
  const frame = fc.record({ message: fc.array(fc.integer()), parts: fc.array(part, { maxLength: 4 }) })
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
