import { test } from 'vitest'
import { storm } from './storm.js'

test('threads split and merge the same few pages', () =>
  storm({ seed: 2, pageSizes: [512, 65536], keys: 60, transactions: 300 }))

test('threads share the smallest cache between all sizes of page', () =>
  storm({ seed: 3, pageSizes: [512, 1024, 2048, 4096, 8192, 16384, 32768, 65536], keys: 500, transactions: 130 }))
