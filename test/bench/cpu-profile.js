import { readdirSync, readFileSync } from 'node:fs'
import { basename, join } from 'node:path'

const SHOWN_FUNCTIONS = 25

/** The functions in which the profiles in `folder` spent most time of their own, over all threads, idling aside. */
export function summarizeProfiles(folder) {
  const samplesByFunction = new Map()
  let total = 0
  for (const file of readdirSync(folder)) {
    const { nodes, samples } = JSON.parse(readFileSync(join(folder, file), 'utf8'))
    const frames = new Map(nodes.map(({ id, callFrame }) => [id, callFrame]))
    for (const id of samples) {
      const { functionName, url, lineNumber } = frames.get(id)
      if (functionName === '(idle)') continue
      const name = `${functionName || '(anonymous)'} ${url && `${basename(url)}:${lineNumber + 1}`}`
      samplesByFunction.set(name, (samplesByFunction.get(name) ?? 0) + 1)
      total++
    }
  }
  const top = [...samplesByFunction].sort((a, b) => b[1] - a[1]).slice(0, SHOWN_FUNCTIONS)
  const lines = top.map(([name, count]) => `${((100 * count) / total).toFixed(1).padStart(6)} %  ${name}`)
  return [`Self time in ${folder}, set-up included:`, ...lines].join('\n')
}
