// Runs every kind of fault against every scenario, with one seed after another, until one fails or it is interrupted.
// Usage: npm run soak -- [first seed]
import { inWorker } from './rig/in-worker.js'
import { SCENARIOS } from './rig/scenarios.js'

const FAULTS = ['EIO once', 'EIO lastingly', 'ENOSPC once', 'ENOSPC lastingly', 'a short write that fills the disk']

function* trialsOf(scenario, seed) {
  yield ['./power-cuts.js', 'cutPower', scenario, seed, { recoveryStride: 10 }]
  yield ['./disk-faults.js', 'failScenario', FAULTS[seed % FAULTS.length], scenario, { seed, stride: 5 }]
  // That one holds a transaction open by hand, which a restart rightly ends.
  if (scenario !== 'aborts')
    yield ['./restarts.js', 'restartEverywhere', 'a dead holder', scenario, { seed, stride: 47 }]
  for (const isClosed of [true, false]) {
    for (const harm of ['damageFiles', 'forge']) yield ['./damage.js', harm, scenario, { seed, count: 100, isClosed }]
  }
}

for (let seed = Number(process.argv[2] ?? Math.floor(Math.random() * 1e9)); ; seed++) {
  for (const scenario of Object.keys(SCENARIOS)) {
    for (const trial of trialsOf(scenario, seed))
      console.log(`seed ${seed}`, scenario, trial[1], await inWorker(...trial))
  }
}
