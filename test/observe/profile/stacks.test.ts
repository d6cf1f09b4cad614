import { expect, it } from 'vitest'
import { Layers } from '../../../src/observe/profile/stacks.js'

/** Innermost first, as in "lock:4 checkout:6 | main:9". The bar ends a transaction's function, and ~ marks an arrow. */
function stackOf(text) {
  const words = text.replace('begins ', '').split(' ')
  const frames = words
    .filter((word) => word !== '|')
    .map((word) => {
      const [name, line] = word.split(':')
      return { function: name, file: 'app.js', line: Number(line), owner: name, isSlight: name.startsWith('~') }
    })
  return { frames, enclosed: Math.max(0, words.indexOf('|')), begins: text.startsWith('begins') }
}

it.each([
  ['a direct call', 'checkout', ['checkout:6 | main:20']],
  ['a helper with one caller', 'checkout', ['lock:4 checkout:6 | main:20']],
  ['a helper called by an arrow', '~work', ['lock:4 ~work:6 | main:20']],
  ['two layers of helpers', 'checkout', ['get:2 lock:4 checkout:6 |', 'put:3 save:5 checkout:7 |']],
  ['an arrow around the body', 'checkout', ['lock:4 checkout:6 ~a:9 | main:9', 'save:5 checkout:7 | main:9']],
  ['a wrapper of all transactions', 'checkout', ['lock:4 checkout:6 run:9 |', 'lock:4 browse:12 run:9 |']],
  ['a shared helper of two calls', '~a', ['add:2 ~a:6 |', 'add:3 ~a:6 |', 'add:2 ~b:8 |']],
  ['the function that calls begin', 'pay', ['lock:4 pay:7 main:20', 'begins pay:6 main:20']],
  ['a write outside a transaction', 'rename', ['save:5 rename:7 main:20', 'save:5 create:9 main:21']],
])('finds the business code for %s', (_, expected, texts) => {
  const stacks = texts.map(stackOf)
  expect(stacks[0].frames[new Layers(stacks).businessFrameOf(stacks[0])].function).toBe(expected)
})
