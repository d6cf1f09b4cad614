import { currentStack, currentStackKey, type CapturedStack } from '../../observe/recorder/call-sites.js'
import { Budget } from '../../observe/recorder/stack-sampler.js'
import { nowMs } from '../../runtime/clock.js'

const SHARE_OF_TIME = 0.05
const BURST_MS = 20
const MAX_REMEMBERED = 4096

/** While the server records a profile with stacks, this finds the caller's for some of its transactions and writes. */
export class CallSites {
  isWanted = false
  private readonly budget = new Budget(SHARE_OF_TIME, BURST_MS)
  private readonly stacks = new Map<string, CapturedStack>()

  /** Whether the next transaction, or write with none, should send its stacks. */
  get samplesNext(): boolean {
    return this.isWanted && this.budget.allows()
  }

  /** Undefined if no code of the program's is on the stack. */
  capture(): CapturedStack | undefined {
    const startMs = nowMs()
    try {
      const key = currentStackKey()
      if (key !== '' && !this.stacks.has(key) && this.stacks.size < MAX_REMEMBERED) {
        this.stacks.set(key, currentStack(false))
      }
      return this.stacks.get(key)
    } catch {
      // The program's own stack formatter threw. That must not fail its call.
      return undefined
    } finally {
      const endMs = nowMs()
      this.budget.spend(Math.min(endMs - startMs, 1), endMs)
    }
  }
}
