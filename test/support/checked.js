// Before a test file loads the engine: the tests of faults and of concurrency run it checked, in all their threads.
import { expect } from 'vitest'

if (/[\\/]test[\\/](faults|regions|storage)[\\/]/.test(expect.getState().testPath)) process.env.CLOWDERDB_CHECKED = '1'
