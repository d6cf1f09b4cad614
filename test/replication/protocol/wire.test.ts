import { crc32 } from 'node:zlib'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { LAYOUTS, MAX_BODY_BYTES, type Message } from '../../../src/replication/protocol/messages.js'
import { decodeMessage, encodeMessage } from '../../../src/replication/protocol/wire.js'

const whole = fc.maxSafeNat()
const histories = fc
  .uniqueArray(whole, { minLength: 1, maxLength: 5 })
  .map((numbers) => numbers.sort((a, b) => a - b).map((n, at) => ({ generation: n, token: at, start: n })))
const stamps = fc.option(fc.record({ generation: whole, version: whole }), { nil: undefined })
const bodies = {
  none: {},
  bytes: { bytes: fc.uint8Array() },
  history: { history: histories },
  stamp: { stamp: stamps },
}
const messages = fc.oneof(
  ...Object.entries(LAYOUTS).map(([type, { fields, body }]) =>
    fc.record({
      type: fc.constant(type),
      generation: whole,
      ...Object.fromEntries(fields.map((field) => [field, field === 'copy' ? whole.filter(Boolean) : whole])),
      ...bodies[body],
    }),
  ),
) as fc.Arbitrary<Message>

function withChecksum(control: Uint8Array, rec: Uint8Array) {
  const copy = Buffer.from(control)
  if (copy.length >= 4) copy.writeUInt32LE(crc32(Buffer.concat([copy.subarray(4), rec])))
  return { control: copy, rec }
}

test('every message survives the wire', () => {
  fc.assert(
    fc.property(messages, (message) => void expect(decodeMessage(encodeMessage(message))).toEqual(message)),
    { seed: 1, numRuns: 500 },
  )
})

test('the bytes of a message are fixed', () => {
  const { control } = encodeMessage({ type: 'vote', generation: 2, ballot: 1 })
  expect(Buffer.from(control).toString('hex', 4)).toBe('dbc10112' + '0000000000000040' + '000000000000f03f')
})

test('what a site says about itself travels as a piece of copy 0, and is checked', () => {
  const info = { type: 'siteInfo', generation: 2, purpose: 'notice', features: ['a'], members: [1, 2] } as const
  const { control } = encodeMessage(info, true)
  expect(Buffer.from(control).toString('hex', 4)).toBe('dbc1010b' + '0000000000000040' + '00'.repeat(24))
  expect(decodeMessage(encodeMessage(info))).toEqual(info)
  for (const text of ['', 'null', '{"purpose":"notice"}', '{"purpose":"notice","features":[],"members":["1"]}']) {
    expect(() => decodeMessage(withChecksum(control, Buffer.from(text)))).toThrow(/^EINVAL/)
  }
})

test('any flipped bit or missing end is EINVAL', () => {
  fc.assert(
    fc.property(messages, fc.nat(), fc.boolean(), (message, place, cuts) => {
      const packet = encodeMessage(message)
      const name = packet.rec.length > 0 && place % 2 === 1 ? 'rec' : 'control'
      const bytes = Uint8Array.from(packet[name])
      bytes[place % bytes.length] ^= 1 << (place % 8)
      const damaged = { ...packet, [name]: cuts ? packet[name].subarray(0, place % bytes.length) : bytes }
      expect(() => decodeMessage(damaged)).toThrow(/^EINVAL/)
    }),
    { seed: 2, numRuns: 2000 },
  )
})

test('nonsense under a correct checksum is refused with a code, or is a message', () => {
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 4 })
  const outcomes = new Set()
  fc.assert(
    fc.property(messages, edits, edits, (message, controlEdits, recEdits) => {
      const { control, rec } = encodeMessage(message)
      for (const [at, byte] of controlEdits) control[at % control.length] = byte
      for (const [at, byte] of recEdits) rec[at % (rec.length + 1)] = byte
      const packet = withChecksum(control, rec)
      let decoded
      try {
        decoded = decodeMessage(packet)
      } catch (error: any) {
        return void outcomes.add(error.code)
      }
      outcomes.add('decoded')
      expect(Buffer.from(encodeMessage(decoded, packet.control[6] === 2).control)).toEqual(packet.control)
    }),
    { seed: 3, numRuns: 5000 },
  )
  expect(outcomes).toEqual(new Set(['EINVAL', 'DB_VERSION_MISMATCH', 'decoded']))
})

test('a body larger than any site sends is refused', () => {
  const packet = encodeMessage({
    type: 'hello',
    generation: 0,
    incarnation: 1,
    bytes: Buffer.alloc(MAX_BODY_BYTES + 1),
  })
  expect(() => decodeMessage(packet)).toThrow('rec is too long')
})
