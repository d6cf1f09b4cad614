import { messageOf } from '../../common/errors.js'
import type { Violation } from './result.js'

const MAX_FRAMES = 5
const OWN_FRAME = /[\\/]lib[\\/]stress\.cjs:/

/** What a workload threw, with the first frames of its stack as the witness. */
export function violationFrom(kind: string, error: unknown): Violation {
  const [message, ...rest] = messageOf(error).split('\n')
  const frames = String((error as Error | undefined)?.stack)
    .split('\n')
    .filter((line) => /^\s+at /.test(line) && !line.includes('node:') && !OWN_FRAME.test(line))
    .map((line) => line.trim())
  return { kind, message, witness: [...rest.filter((line) => line !== ''), ...frames.slice(0, MAX_FRAMES)] }
}
