import fs from 'node:fs'
import path from 'node:path'
import { stress } from 'clowderdb/stress'
import { describe, expect, it } from 'vitest'
import { ROOT, runNode, scratchApplication } from '../../support/application.js'
import { SHAPES } from './workloads/meeting.js'

const workload = new URL('workloads/meeting.js', import.meta.url)
const mixed = new URL('workloads/mixed.js', import.meta.url)
const meet = (shape, options) => stress({ workload, threads: 1, clients: 2, steps: 1, keys: SHAPES[shape], ...options })
const kindsOf = ({ violations }) => violations.map(({ kind }) => kind)
const textOf = ({ witness }) => witness.join('\n')

describe("the history of a user's workload", () => {
  it.each(['index', 'cursor'])('has write skew through an %s at snapshot, with no invariant', async (shape) => {
    expect(kindsOf(await meet(shape, { isolation: 'snapshot' }))).toEqual(['G2'])
  })

  it('has the isolation that was asked for in other processes too', async () => {
    const result = await meet('cursor', { isolation: 'snapshot', threads: 2, processes: 2 })
    expect(result.deadlocks).toBe(0)
    expect(kindsOf(result)).toContain('G2')
  })

  it('has a lost update at read committed, shown with its lines', async () => {
    const { violations } = await meet('record', { isolation: 'readCommitted' })
    expect(violations).toMatchObject([{ kind: 'lost-update' }])
    expect(textOf(violations[0])).toMatch(/get guests "shared" → undefined +\S*meeting\.js:\d+/)
    expect(textOf(violations[0])).toMatch(/T\d+ looked at "shared" in "guests" without seeing T\d+'s write/)
  })

  it('is clean at serializable, and where a child has undone the write', async () => {
    const result = await meet('index')
    expect(result).toMatchObject({ violations: [], checkedTransactions: 2, deadlocks: 1 })
    expect(kindsOf(await meet('undone', { isolation: 'snapshot' }))).toEqual([])
  })

  it('is not checked with checkHistory off', async () => {
    const result = await meet('cursor', { isolation: 'snapshot', checkHistory: false })
    expect(result).toMatchObject({ ok: true, rerun: expect.stringContaining('--no-check-history') })
  })

  it('shows the writers of what a failed check or step has read', async () => {
    const writes = [0, 1].map((client) => expect.stringMatching(`put guests \\["show", ${client}\\].*meeting\\.js:`))
    for (const [shape, kind] of Object.entries({ range: 'invariant', throws: 'error' })) {
      const result = await meet(shape, { isolation: 'snapshot' })
      expect(kindsOf(result)).toEqual([kind, 'G2'])
      expect(result.violations[0].witness).toEqual(expect.arrayContaining(writes))
    }
  })

  it('has nothing worse than write skew at snapshot, also through sessions', async () => {
    const options = { threads: 2, processes: 2, steps: 12, keys: 4, isolation: 'snapshot' }
    const result = await stress({ workload: mixed, ...options })
    expect(
      kindsOf(result).filter((kind) => kind !== 'G2'),
      result.violations.map(textOf).join('\n'),
    ).toEqual([])
    expect(result.checkedTransactions).toBeGreaterThan(0)
  })

  it('has no cycle at serializable under load and kills, whatever the calls', async () => {
    for (const options of [{ steps: 40 }, { seconds: 1, faults: ['kill-thread'] }]) {
      const result = await stress({ workload: mixed, threads: 2, keys: 6, jitterMs: 0.5, ...options })
      expect(result.violations, result.rerun).toEqual([])
      if (options.steps) expect(result.checkedTransactions).toBeGreaterThanOrEqual(320)
    }
  })
})

it('fails a run in which no step succeeded', async () => {
  const { violations } = await meet('refused', { steps: 3 })
  expect(violations).toMatchObject([{ kind: 'no-success', message: expect.stringContaining('DB_LOCK_NOTGRANTED') }])
  expect(textOf(violations[0])).toMatch(/throws DB_LOCK_NOTGRANTED +\S*meeting\.js:\d+/)
})

describe('a module', () => {
  async function stressIn(files, ...flags) {
    const directory = scratchApplication()
    for (const [name, text] of Object.entries(files)) fs.writeFileSync(path.join(directory, name), text)
    const tsx = path.join(directory, 'node_modules/tsx')
    if (!fs.existsSync(tsx)) fs.symlinkSync(path.join(ROOT, 'node_modules/tsx'), tsx, 'junction')
    const options = ['--workload', Object.keys(files)[0], '--threads', '1', '--clients', '1', '--steps', '30', '--json']
    const own = flags.filter((flag) => flag.startsWith('--import'))
    const command = [path.join(ROOT, 'dist/bin/clowder.js'), 'stress', ...options]
    return runNode(directory, ...own, ...command, ...flags.filter((flag) => !own.includes(flag)))
  }

  it.each([[['--import=tsx']], [[]]])('may be TypeScript, with the flags %j', async (flags) => {
    const files = {
      'workload.ts': "import { Key } from './keys.js'\nexport const step = ({ db }: any) => db.put(Key.One, 1)",
      'keys.ts': 'export enum Key { One }',
    }
    const { stdout, stderr } = await stressIn(files, ...flags)
    expect(JSON.parse(stdout || 'null'), stderr).toMatchObject({ ok: true, steps: 30 })
  })

  it('that loads only on the main thread is refused, and is no violation', async () => {
    const text = "import { isMainThread } from 'node:worker_threads'\nexport const step = isMainThread ? () => {} : 1"
    const { stdout, stderr } = await stressIn({ 'workload.js': text })
    expect([stdout, stderr]).toEqual(['', expect.stringMatching(/EINVAL: in a worker thread, "step" in/)])
  })

  it('gets jitter on a handle that it opens as it loads, in a directory of its own', async () => {
    const text = `
      import { open } from 'clowderdb'
      import { createHook } from 'node:async_hooks'
      import { isMainThread } from 'node:worker_threads'
      const db = isMainThread ? undefined : await (await open('data')).openDatabase('own')
      let timers = 0
      createHook({ init: (_, type, __, { _idleTimeout }) => (timers += type === 'Timeout' && _idleTimeout < 20) }).enable()
      export async function step({ record }) {
        const before = timers
        await db.get(1)
        record(timers > before)
      }
      let hasSlept = false
      export const check = ({ records }) => void console.error((hasSlept ||= records.includes(true)))`
    expect((await stressIn({ 'workload.js': text }, '--jitter=10', '--seed=1')).stderr).toMatch(/true\n$/)
  })
})
