import { existsSync } from 'node:fs'
import { pathToFileURL } from 'node:url'
import { ClowderError, invalid, messageOf } from '../../common/errors.js'
import { isBuiltIn, WORKLOADS } from './options.js'
import type { BuiltInWorkload, Workload } from './workload.js'

export async function loadWorkload(name: string): Promise<BuiltInWorkload> {
  if (isBuiltIn(name)) return (await import('./workloads/index.js')).BUILT_IN[name]
  if (!existsSync(name)) {
    throw new ClowderError(
      'ENOENT',
      `there is no workload "${name}". Name a module, or one of ${WORKLOADS.join(', ')}.`,
    )
  }
  const exported = (await import(pathToFileURL(name).href).catch((cause: unknown) => {
    throw new ClowderError('EINVAL', `the workload "${name}" did not load: ${messageOf(cause)}`, { cause })
  })) as Partial<Workload> & { default?: Partial<Workload> }
  const { setup, step, check } = exported.step ? exported : (exported.default ?? {})
  if (!step) throw invalid(`the workload "${name}" exports no function "step".`)
  for (const [role, value] of Object.entries({ setup, step, check })) {
    if (value !== undefined && typeof value !== 'function') throw invalid(`"${role}" in "${name}" is not a function.`)
  }
  return { setup, step, check }
}
