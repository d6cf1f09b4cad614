// The piscina task behind `onThreads`.
import { withStore } from './stores/index.js'
import { meetingPoint } from './timing.js'

export default async function ({ job, moduleUrl, name, thread, shared }) {
  const task = (await import(moduleUrl))[name]
  return withStore(job, (store) => task(store, job, { thread, meet: meetingPoint(shared, job.threads) }))
}
