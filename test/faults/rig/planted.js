// Faults that the power cuts must find. Each takes one of the engine's three defences away from outside.
import { PageWriter } from '../../../dist/actors/buffer/page-writer.js'
import { Log } from '../../../dist/src/regions/log/log.js'
import { FaultyDisk } from './faulty-disk.js'
import { makeRepeatable } from './one-thread.js'
import { cutPower } from './power-cuts.js'

const PLANTS = {
  'the log sync'(disk) {
    disk.beforeIo = ({ kind, name }) => (kind === 'sync' && name.startsWith('log.') ? 'ignore' : undefined)
  },
  /** While the buffer actor copies a batch, the whole log seems durable to it. */
  'the write-ahead rule'() {
    const { writeBatch } = PageWriter.prototype
    const durable = Object.getOwnPropertyDescriptor(Log.prototype, 'durable')
    PageWriter.prototype.writeBatch = function (frames) {
      Object.defineProperty(Log.prototype, 'durable', { ...durable, get: () => Infinity })
      const written = writeBatch.call(this, frames)
      Object.defineProperty(Log.prototype, 'durable', durable)
      return written
    }
  },
  'the repair of torn pages'() {
    PageWriter.prototype.repair = async () => undefined
  },
}

export function cutPowerWithout(defence, name, seed) {
  makeRepeatable()
  const disk = new FaultyDisk()
  PLANTS[defence](disk)
  return cutPower(name, seed, { disk })
}
