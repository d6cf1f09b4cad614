import fc from 'fast-check'

const utf16 = (text) => Buffer.from(text, 'utf16le')

/** A function that saves lines as some editor would. */
export const editor = fc
  .record({
    ending: fc.constantFrom('\n', '\r\n', '\r', '\r\r\n'),
    finalEnding: fc.boolean(),
    mark: fc.constantFrom('', '\ufeff'),
    encode: fc.constantFrom(
      (text) => Buffer.from(text),
      utf16,
      (text) => utf16(text).swap16(),
    ),
  })
  .map(
    ({ ending, finalEnding, mark, encode }) =>
      (lines) =>
        encode(mark + lines.join(ending) + (finalEnding ? ending : '')),
  )
