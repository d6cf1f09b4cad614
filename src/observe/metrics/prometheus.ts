import type { Environment } from '../../api/types/index.js'
import type { Metric } from './catalog.js'
import { checkArguments, readMetrics, type Labels, type MetricsOptions } from './read.js'

export const PROMETHEUS_CONTENT_TYPE = 'text/plain; version=0.0.4; charset=utf-8'

/** The environment's statistics at this moment, in Prometheus's text format. */
export function prometheusText(env: Environment, options?: MetricsOptions): string {
  const trees = new Map<Metric, string>()
  for (const { metric, labels, value } of readMetrics(env, checkArguments(env, options))) {
    const name = nameOf(metric)
    const before = trees.get(metric) ?? `# HELP ${name} ${metric.help}\n# TYPE ${name} ${metric.kind}\n`
    trees.set(metric, `${before}${name}${labelText(labels)} ${value}\n`)
  }
  return [...trees.values()].join('')
}

const nameOf = ({ name, unit, kind }: Metric): string =>
  `${name.replaceAll('.', '_')}${unit ? `_${unit}` : ''}${kind === 'counter' ? '_total' : ''}`

const escape = (value: string): string => value.replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n')

function labelText(labels: Labels): string {
  const pairs = Object.entries(labels).map(([name, value]) => `${name}="${escape(value)}"`)
  return pairs.length > 0 ? `{${pairs.join(',')}}` : ''
}
