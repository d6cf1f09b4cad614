import { expect, test } from 'vitest'
import { seedOr } from '../support/seeds.js'
import { inWorker } from './rig/in-worker.js'

test('a power cut at any I/O loses nothing that was acknowledged', async () => {
  expect(await inWorker('./power-cuts.js', 'cutPower', 'littleOfEverything', seedOr(1))).toBeGreaterThan(80)
})

test.each([
  ['the log sync', 'nested', /must be that after one of steps|DB_CORRUPT/],
  ['the write-ahead rule', 'aborts', /newer than the log|never existed/],
  ['the repair of torn pages', 'nested', /fails its checksum|cut short|with its file/],
])('the power cuts notice when %s is taken away', async (defence, scenario, symptom) => {
  await expect(inWorker('./planted.js', 'cutPowerWithout', defence, scenario, 1)).rejects.toThrow(symptom)
})
