import type { Steps } from '../../runtime/memory/wait.js'
import type { Reading } from '../records/span.js'
import type { AccessMethod } from './access-method.js'

/** For `verify`: what is wrong with a database beyond the shape of its trees, if anything. */
export function* checkRecords(method: AccessMethod, reading: Reading): Steps<string | undefined> {
  const { file } = method
  const isHash = file.descriptor.hashSeed !== undefined
  const problem = method.check && (yield* method.check(reading))
  if (problem || (!isHash && !method.keptCount)) return problem
  let count = 0
  let misplaced = 0
  yield* file.eachKey(reading, (bytes, start, end) => {
    count++
    if (isHash && !file.format.hasItsHash(bytes, start, end)) misplaced++
  })
  if (misplaced > 0) return `${misplaced} records that are not under their key's hash`
  const kept = method.keptCount ? yield* method.keptCount(reading) : count
  return kept === count ? undefined : `a count of ${kept} records where there are ${count}`
}
