export { observeMetrics, type Meter } from './open-telemetry.js'
export { PROMETHEUS_CONTENT_TYPE, prometheusText } from './prometheus.js'
export type { MetricsOptions } from './read.js'
