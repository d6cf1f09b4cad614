import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { ElleFile } from '../../../../src/tooling/stress/history/elle.js'
import { scratchDirectory } from '../../../support/environments.js'

it('writes invocations and completions in time order, and keeps rounds apart', async () => {
  const file = join(scratchDirectory(), 'history.json')
  const elle = await ElleFile.create(file)
  await elle.add([
    { process: 0, outcome: 'info', startMs: 1, endMs: 4, operations: [['append', 2, 1]] },
    { process: 1, outcome: 'ok', startMs: 2, endMs: 3, operations: [['r', 2, [1]]] },
  ])
  await elle.add([{ process: 0, outcome: 'fail', startMs: 0, endMs: 0, operations: [['r', 0, []]] }])
  await elle.close()
  expect(JSON.parse(readFileSync(file, 'utf8'))).toEqual([
    { index: 0, process: 0, type: 'invoke', f: 'txn', value: [['append', 2, 1]] },
    { index: 1, process: 1, type: 'invoke', f: 'txn', value: [['r', 2, null]] },
    { index: 2, process: 1, type: 'ok', f: 'txn', value: [['r', 2, [1]]] },
    { index: 3, process: 0, type: 'info', f: 'txn', value: [['append', 2, 1]] },
    { index: 4, process: 2, type: 'invoke', f: 'txn', value: [['r', 3, null]] },
    { index: 5, process: 2, type: 'fail', f: 'txn', value: [['r', 3, null]] },
  ])
})
