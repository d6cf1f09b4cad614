import fc from 'fast-check'

/** Damage to a file: each edit replaces a stretch with noise, with a telling word, or with another stretch. */
export const edits = (words) =>
  fc.array(
    fc.record({
      // Headers are short, and decide the most.
      at: fc.oneof(fc.nat(130), fc.nat(1e6)),
      removed: fc.oneof(fc.nat(3), fc.nat(40), fc.constant(0)),
      inserted: fc.oneof(fc.uint8Array({ maxLength: 4 }), fc.constantFrom(...words), fc.nat(1e6)),
      isAtLineStart: fc.boolean(),
    }),
    { minLength: 1, maxLength: 4 },
  )

export function damage(original, changes) {
  return changes.reduce((bytes, { at, removed, inserted, isAtLineStart }) => {
    let start = at % (bytes.length + 1)
    if (isAtLineStart) start = bytes.lastIndexOf('\n', start) + 1
    const from = typeof inserted === 'number' ? inserted % (bytes.length + 1) : 0
    const added = typeof inserted === 'number' ? bytes.subarray(from, from + 30) : Buffer.from(inserted)
    return Buffer.concat([bytes.subarray(0, start), added, bytes.subarray(start + removed)])
  }, Buffer.from(original))
}
