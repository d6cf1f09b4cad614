import { parentPort } from 'node:worker_threads'
import { errorToData } from '../src/common/errors.js'
import { Serial } from '../src/common/serial.js'
import { syncByName, type SyncFailure, type SyncThread, type SyncRequest } from '../src/runtime/fs/sync-by-name.js'

parentPort!.once('message', ({ finished, port }: SyncThread) => {
  const requests = new Serial()
  const finish = (number: number): void => {
    Atomics.store(finished, 0, number)
    Atomics.notify(finished, 0)
  }
  const serve = async ([number, path, identity]: SyncRequest): Promise<void> => {
    try {
      await syncByName(path, identity)
    } catch (error) {
      port.postMessage([number, errorToData(error)] satisfies SyncFailure)
    }
    finish(number)
  }
  port.on('message', (request: SyncRequest) => void requests.run(() => serve(request)))
  finish(-1)
})
