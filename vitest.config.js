import { availableParallelism } from 'node:os'
import { configDefaults, defineConfig } from 'vitest/config'
import { BaseSequencer } from 'vitest/node'

const testFiles = (kind) => `{test,docs/examples}/**/*.${kind}.{ts,js}`

const project = (name, timeoutMs, include, exclude = []) => ({
  test: {
    name,
    include: [include],
    exclude: [...configDefaults.exclude, ...exclude],
    setupFiles: ['test/support/checked.js'],
    // These end a hang. No test asserts on speed.
    testTimeout: timeoutMs,
    hookTimeout: timeoutMs,
    expect: { poll: { timeout: 60_000, interval: 10 } },
    // Node loads the built package itself, so that a test and its worker threads run the same code.
    server: { deps: { external: [/\/dist\//] } },
  },
})

/** Started last, one of these would run alone for minutes. */
const SLOWEST = /\/(package\/(install|installed|upgrade)\.outside|abstract-suite\.long|remote\/interface\.long)\./

class SlowestFirst extends BaseSequencer {
  async sort(files) {
    const isSlow = ({ moduleId }) => Number(SLOWEST.test(moduleId))
    return (await super.sort(files)).toSorted((a, b) => isSlow(b) - isSlow(a))
  }
}

export default defineConfig({
  test: {
    // Tests spend much of their time waiting for threads and processes, so there is one worker more than cores.
    maxWorkers: availableParallelism() + 1,
    sequence: { sequencer: SlowestFirst },
    projects: [
      project('quick', 120_000, testFiles('test'), [testFiles('long.test'), testFiles('outside.test')]),
      project('long', 600_000, testFiles('long.test')),
      project('outside', 600_000, testFiles('outside.test')),
    ],
  },
})
