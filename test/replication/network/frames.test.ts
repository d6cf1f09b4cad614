import { randomBytes } from 'node:crypto'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { encodeFrame, FrameReader } from '../../../src/replication/network/frames.js'
import { Sealer, Unsealer } from '../../../src/replication/network/sealing.js'
import { packetOf } from './helpers.js'

describe('frames', () => {
  test('come out whole wherever the stream is cut', () => {
    fc.assert(
      fc.property(fc.array(fc.string()), fc.integer({ min: 1, max: 40 }), (texts, stride) => {
        const stream = Buffer.concat(texts.map((text) => encodeFrame(packetOf(text))))
        const reader = new FrameReader()
        const packets = []
        for (let at = 0; at < stream.length; at += stride)
          packets.push(...reader.push(stream.subarray(at, at + stride)))
        expect(packets).toEqual(texts.map(packetOf))
      }),
      { seed: 1 },
    )
  })

  test('one that claims to be huge is refused at its header', () => {
    expect(() => new FrameReader().push(Buffer.from([255, 255, 255, 127, 16]))).toThrow(/^EINVAL/)
  })
})

describe('sealed parts', () => {
  const key = Buffer.alloc(32, 1)
  const packet = packetOf('confidential '.repeat(30))
  const receiver = () => new Unsealer(2, key)
  const openAll = (unsealer: Unsealer, parts: Buffer[]) => parts.map((part) => unsealer.open(part)).filter(Boolean)

  test('fit the limit, hide their content and make the packet again, once', () => {
    const parts = new Sealer(1, key).seal(2, packet, 100)
    expect(Math.max(...parts.map(({ length }) => length))).toBe(100)
    expect(Buffer.concat(parts).includes('confidential')).toBe(false)
    expect(openAll(receiver(), [...parts, ...parts])).toEqual([{ from: 1, packet }])
  })

  test('a lost part loses its packet and no other', () => {
    const sealer = new Sealer(1, key)
    const parts = [...sealer.seal(2, packet, 100).toSpliced(2, 1), ...sealer.seal(2, packetOf('next'), 100)]
    expect(openAll(receiver(), parts)).toEqual([{ from: 1, packet: packetOf('next') }])
  })

  test('a change to any byte, another key, another receiver or an echo of its own id is refused', () => {
    const [part] = new Sealer(1, key).seal(2, packetOf('x'), 100)
    const refused = [
      ...Array.from(part, (byte, at) => Buffer.from(part).fill(byte ^ 2, at, at + 1)),
      ...Array.from(part, (_, at) => part.subarray(0, at)),
      ...new Sealer(1, randomBytes(32)).seal(2, packet, 100),
      ...new Sealer(1, key).seal(3, packet, 100),
      ...new Sealer(2, key).seal(2, packet, 100),
    ]
    const unsealer = receiver()
    expect(new Set(openAll(unsealer, refused))).toEqual(new Set(['unauthenticated']))
    expect(unsealer.open(part)).toEqual({ from: 1, packet: packetOf('x') })
  })
})
