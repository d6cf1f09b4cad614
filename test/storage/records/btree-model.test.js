import { expect, test } from 'vitest'
import { btreeKind, SortedMap } from '../../support/model/btree-kind.js'
import { checkAgainstModel } from '../../support/model/harness.js'

test('the B-tree does what a sorted map does', () => checkAgainstModel(btreeKind, { runs: 6 }))

test('the harness notices a model whose aborts undo nothing', async () => {
  const newModel = () =>
    Object.assign(new SortedMap(), {
      clone() {
        return this
      },
    })
  const check = checkAgainstModel({ ...btreeKind, newModel }, { runsPerReopening: 1000 })
  await expect(check).rejects.toThrow(/Property failed[^]*strictly/)
})
