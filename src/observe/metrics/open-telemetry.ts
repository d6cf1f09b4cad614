import { codeOf, invalid } from '../../common/errors.js'
import { describeValue } from '../../common/printable.js'
import type { Environment } from '../../api/types/index.js'
import { queueMicrotask } from '../../runtime/clock.js'
import { checkArguments, METRICS, readMetrics, type Labels, type MetricsOptions } from './read.js'

type Callback<Instrument> = (result: {
  observe(instrument: Instrument, value: number, attributes: Labels): void
}) => void

/** The part of OpenTelemetry's `Meter` that is used, so that this package need not depend on its API. */
export interface Meter<Instrument> {
  createObservableCounter(name: string, options: { description: string; unit?: string }): Instrument
  createObservableGauge(name: string, options: { description: string; unit?: string }): Instrument
  addBatchObservableCallback(callback: Callback<Instrument>, instruments: Instrument[]): void
  removeBatchObservableCallback(callback: Callback<Instrument>, instruments: Instrument[]): void
}

const UNITS = { bytes: 'By', seconds: 's' }

/** Has the meter read the statistics at each collection, until the result is called or the handle is closed. */
export function observeMetrics<Instrument>(
  env: Environment,
  meter: Meter<Instrument>,
  options?: MetricsOptions,
): () => void {
  const checked = checkArguments(env, options)
  if (typeof meter?.addBatchObservableCallback !== 'function') {
    throw invalid(`observeMetrics needs an OpenTelemetry meter, not ${describeValue(meter)}`)
  }
  const instruments = new Map(
    METRICS.map((metric) => {
      const create = metric.kind === 'counter' ? 'createObservableCounter' : 'createObservableGauge'
      return [metric, meter[create](metric.name, { description: metric.help, unit: metric.unit && UNITS[metric.unit] })]
    }),
  )
  const stop = (): void => meter.removeBatchObservableCallback(collect, [...instruments.values()])
  const collect: Callback<Instrument> = (result) => {
    try {
      for (const { metric, value, labels } of readMetrics(env, checked))
        result.observe(instruments.get(metric)!, value, labels)
    } catch (error) {
      if (codeOf(error) !== 'EINVAL') throw error
      // The SDK is still walking its list of callbacks.
      queueMicrotask(stop)
    }
  }
  meter.addBatchObservableCallback(collect, [...instruments.values()])
  return stop
}
