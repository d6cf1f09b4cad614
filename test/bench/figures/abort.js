// How long a large transaction takes to abort, against the time that it took to write.
import { check, makeData } from '../data.js'
import { withStore } from '../stores/index.js'
import { nowMs } from '../timing.js'

export const abort = (job) =>
  withStore(job, async ({ env, db, scan }) => {
    const data = makeData(job)
    const txn = env.begin()
    const startMs = nowMs()
    for (let index = 0; index < job.records; index++) db.putSync(data.key(index), data.value(index), { txn })
    const writtenMs = nowMs()
    await txn.abort()
    const ratio = (nowMs() - writtenMs) / (writtenMs - startMs)
    scan(() => check(false, 'a record survived the abort'))
    return { ratio }
  })
