// Before a test file loads the engine: the tests of faults and of the regions run it checked, in all their threads.
import { expect } from 'vitest'

if (/[\\/]test[\\/](faults|regions)[\\/]/.test(expect.getState().testPath)) process.env.CLOWDERDB_CHECKED = '1'
