import { expect, onTestFinished, test, vi } from 'vitest'
import { finishStrandedCommits } from '../../../actors/transaction/orphans.js'
import { TxnState } from '../../../src/regions/txn/txn-layout.js'
import * as ordering from '../../../src/runtime/memory/region.js'

test('a commit is not finished on the strength of an end that was read before its state, as ARM would allow', () => {
  const [lastCommitEnd, safeLsn, commitEnd] = [100, 200, 300]
  let hasReadState = false
  let visibleEnd = lastCommitEnd
  const fence = vi.spyOn(ordering, 'fence').mockImplementation(() => void (hasReadState && (visibleEnd = commitEnd)))
  onTestFinished(() => fence.mockRestore())
  const table = {
    slots: () => [1],
    stateOf: () => ((hasReadState = true), TxnState.Committing),
    commitEndOf: () => visibleEnd,
  }
  const parts = { transactions: { table, finishSlot: vi.fn() }, locks: { table: { lockers: { idOf: () => 7 } } } }

  finishStrandedCommits(parts as any, safeLsn)
  expect(parts.transactions.finishSlot).not.toHaveBeenCalled()
  finishStrandedCommits(parts as any, commitEnd)
  expect(parts.transactions.finishSlot).toHaveBeenCalledOnce()
})
