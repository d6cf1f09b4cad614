import { parentPort, workerData } from 'node:worker_threads'
import { serveSessions } from '../src/remote/server/serving-thread.js'

void serveSessions(parentPort!, workerData as string).then(() => process.exit())
