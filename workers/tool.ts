import { parentPort, workerData } from 'node:worker_threads'
import { serveSessions } from '../src/remote/server/serving-thread.js'
import { JOB_CALLS } from '../src/tooling/connection/job-calls.js'

void serveSessions(parentPort!, workerData as string, JOB_CALLS).then(() => process.exit())
