import { expect, test, vi } from 'vitest'
import { coded } from '../../support/environments.js'
import { newDatabase } from '../../support/locking.js'
import { sharedEnvironments } from '../../support/shared-environments.js'

const environmentWith = sharedEnvironments()

test('each operation works on exact integers, from 0', async () => {
  const { statistics } = await environmentWith()
  expect(statistics.get('n')).toBeUndefined()
  const steps = [
    ['multiply', -1, 0],
    ['addOne', undefined, 1],
    ['add', 2 ** 40, 2 ** 40 + 1],
    ['set', 3, 3],
    ['subtract', 10, -7],
    ['divide', 2, -3],
    ['multiply', -4, 12],
  ]
  for (const [op, value, result] of steps) {
    statistics.register('n', op, value)
    expect(statistics.get('n')).toBe(result)
  }
})

test('a refused call changes nothing', async () => {
  const { statistics } = await environmentWith()
  statistics.register('big', 'set', Number.MAX_SAFE_INTEGER)
  const refused = [
    [undefined, 'addOne'],
    ['', 'addOne'],
    ['k'.repeat(245), 'addOne'],
    ['new', 'toString'],
    ['new', 'add'],
    ['new', 'add', 0.5],
    ['new', 'divide', 0],
    ['big', 'addOne'],
  ]
  for (const args of refused) expect(() => statistics.register(...args)).toThrow(coded('STAT_INVALID_ARGS'))
  for (const method of ['print', 'reset']) expect(() => statistics[method]('new')).toThrow(coded('STAT_UNKNOWN_KEY'))
  expect(statistics.get('big')).toBe(Number.MAX_SAFE_INTEGER)
})

test('print and reset take one or all, and the page statistics count on afterwards', async () => {
  const env = await environmentWith()
  const { statistics } = env
  const db = await newDatabase(env, { k: 1 })
  statistics.register('a\n', 'set', 5)
  statistics.register('b', 'set', 6)
  statistics.reset('b')
  const write = vi.spyOn(process.stderr, 'write').mockReturnValue(true)
  statistics.print('a\n')
  statistics.print()
  const [one, all] = write.mock.calls.map(([text]) => text)
  write.mockRestore()
  expect(one).toBe('a\\n: 5\n')
  expect(all).toMatch(/^GETPAGE: [1-9].*\nFLUSHPAGES: .*\nb: 0\n$/s)

  statistics.reset()
  expect(statistics.get('a\n')).toBe(0)
  db.getSync('k')
  expect(statistics.get('GETPAGE')).toBeGreaterThan(0)
  expect(statistics.get('READPAGE')).toBe(0)
})
