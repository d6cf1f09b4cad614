import { test } from 'vitest'
import { storm } from './storm.js'

test('threads share the smallest cache between small and large pages', () =>
  storm({ seed: 1, pageSizes: [512, 4096, 65536], keys: 300, transactions: 60 }))
