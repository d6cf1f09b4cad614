import type { WORKLOADS } from '../options.js'
import type { BuiltInWorkload } from '../workload.js'
import { bank } from './bank.js'
import { listAppend, writeSkew } from './lists.js'
import { locks } from './locks.js'
import { queue } from './queue.js'

export const BUILT_IN: Record<(typeof WORKLOADS)[number], BuiltInWorkload> = {
  bank,
  'list-append': listAppend,
  'write-skew': writeSkew,
  queue,
  locks,
}
