export type { Fault, Settings, StressOptions } from './options.js'
export type { Progress, StressResult, Violation } from './result.js'
export { stress } from './run.js'
export type { CheckContext, Context, StepContext, Workload } from './workload.js'
