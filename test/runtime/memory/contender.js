// A thread of contention.test.ts. It runs the built code, which has the same layout as the source.
import { parentPort, workerData } from 'node:worker_threads'
import { Gauge } from '../../../dist/src/runtime/memory/gauge.js'
import { Mutexes } from '../../../dist/src/runtime/memory/mutexes.js'
import { Thread } from '../../../dist/src/runtime/memory/thread.js'

const { control, words, slot, counter, layout, job, laps, limit, mutex, shared } = workerData
const thread = new Thread(control, slot)
thread.epoch = thread.state
const mutexes = new Mutexes(words, thread, counter)
const gauge = new Gauge(words, mutexes, thread, layout)

const JOBS = {
  /** Adds without atomics, so any overlap loses a count. */
  add() {
    for (let lap = 0; lap < laps; lap++) {
      mutexes.lock(mutex)
      const seen = words[shared]
      if (lap % 5000 === 0) Atomics.wait(words, shared, seen, 1)
      words[shared] = seen + 1
      mutexes.unlock(mutex)
    }
  },
  /** Returns the most that were ever held at once. */
  hold() {
    let most = 0
    for (let lap = 0; lap < laps; lap++) {
      let held = 0
      for (; held <= lap % limit && gauge.raise(limit); held++) most = Math.max(most, Atomics.add(words, shared, 1) + 1)
      Atomics.sub(words, shared, held)
      gauge.lower(held)
    }
    return most
  },
}
parentPort.postMessage(JOBS[job]())
