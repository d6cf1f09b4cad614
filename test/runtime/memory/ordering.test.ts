import { afterEach, expect, test, vi } from 'vitest'

afterEach(() => {
  vi.unstubAllEnvs()
  vi.restoreAllMocks()
})

const IS_X86 = ['x64', 'ia32'].includes(process.arch)

test.each([
  ['1', true],
  ['', !IS_X86],
])('with CLOWDERDB_WEAK_ORDERING=%j, fences and ordered accesses are atomic: %s', async (value, isAtomic) => {
  vi.stubEnv('CLOWDERDB_WEAK_ORDERING', value)
  vi.resetModules()
  const { fence, loadAcquire, storeRelease } = await import('../../../src/runtime/memory/region.js')
  const spies = (['add', 'load', 'store'] as const).map((name) => vi.spyOn(Atomics, name))
  const words = new Int32Array(new SharedArrayBuffer(4))
  storeRelease(words, 0, 5)
  fence()
  expect(loadAcquire(words, 0)).toBe(5)
  expect(spies.map((spy) => spy.mock.calls.length > 0)).toEqual([isAtomic, isAtomic, isAtomic])
})
