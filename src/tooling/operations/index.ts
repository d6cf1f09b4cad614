import { invalid } from '../../common/errors.js'
import { describeValue } from '../../common/printable.js'
import type { Job } from './job.js'

/** What tools can ask of an environment. Each checks its own arguments, which may have come over the socket as JSON. */
const OPERATIONS = {
  backup: async () => (await import('./maintenance.js')).backup,
  changes: async () => (await import('./changes.js')).changes,
  checkpoint: async () => (await import('./maintenance.js')).checkpoint,
  compact: async () => (await import('./compact.js')).compact,
  count: async () => (await import('./records.js')).count,
  databases: async () => (await import('./records.js')).databases,
  delete: async () => (await import('./records.js')).remove,
  dump: async () => (await import('./dump.js')).dump,
  get: async () => (await import('./records.js')).get,
  holdLog: async () => (await import('./maintenance.js')).holdLog,
  keys: async () => (await import('./records.js')).keys,
  load: async () => (await import('./load.js')).load,
  position: async () => (await import('./changes.js')).position,
  profile: async () => (await import('./profile.js')).profile,
  put: async () => (await import('./records.js')).put,
  removeConsumer: async () => (await import('./changes.js')).removeConsumer,
  sample: async () => (await import('./profile.js')).sample,
  sites: async () => (await import('./sites.js')).sites,
  stat: async () => (await import('./stat.js')).stat,
  verify: async () => (await import('./verify.js')).verify,
}

export type OperationName = keyof typeof OPERATIONS
type Operation<Name extends OperationName> = Awaited<ReturnType<(typeof OPERATIONS)[Name]>>
export type ArgsOf<Name extends OperationName> =
  Operation<Name> extends (job: Job, args: infer Args) => unknown ? (unknown extends Args ? object : Args) : never
export type ResultOf<Name extends OperationName> = Awaited<ReturnType<Operation<Name>>>

export async function runOperation(job: Job, name: unknown, args: unknown): Promise<unknown> {
  if (typeof name !== 'string' || !Object.hasOwn(OPERATIONS, name)) {
    throw invalid(`${describeValue(name)} is not an operation of the clowderdb release that has the environment open`)
  }
  const operation: (job: Job, args: never) => unknown = await OPERATIONS[name as OperationName]()
  return operation(job, args as never)
}
