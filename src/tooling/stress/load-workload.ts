import { existsSync } from 'node:fs'
import { pathToFileURL } from 'node:url'
import { ClowderError, codeOf, invalid, messageOf } from '../../common/errors.js'
import { isBuiltIn, WORKLOADS } from './options.js'
import { prepareTypeScript } from './typescript.js'
import type { BuiltInWorkload, Workload } from './workload.js'

export async function loadWorkload(name: string): Promise<BuiltInWorkload> {
  if (isBuiltIn(name)) return (await import('./workloads/index.js')).BUILT_IN[name]
  if (!existsSync(name)) {
    throw new ClowderError(
      'ENOENT',
      `there is no workload "${name}". Name a module, or one of ${WORKLOADS.join(', ')}.`,
    )
  }
  await prepareTypeScript(name)
  const exported = (await import(pathToFileURL(name).href).catch((cause: unknown) => {
    const advice =
      codeOf(cause) === 'ERR_UNKNOWN_FILE_EXTENSION' ? '. For TypeScript, install tsx in your project.' : ''
    throw new ClowderError('EINVAL', `the workload "${name}" did not load: ${messageOf(cause)}${advice}`, { cause })
  })) as Partial<Workload> & { default?: Partial<Workload> }
  const { setup, step, check } = exported.step ? exported : (exported.default ?? {})
  if (!step) throw invalid(`the workload "${name}" exports no function "step".`)
  for (const [role, value] of Object.entries({ setup, step, check })) {
    if (value !== undefined && typeof value !== 'function') throw invalid(`"${role}" in "${name}" is not a function.`)
  }
  return { setup, step, check }
}
