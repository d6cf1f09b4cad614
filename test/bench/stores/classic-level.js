import { ClassicLevel } from 'classic-level'
import { MIB } from '../data.js'

const INTEGER_KEYS = {
  name: 'uint32',
  format: 'buffer',
  encode(key) {
    const bytes = Buffer.allocUnsafe(4)
    bytes.writeUInt32BE(key)
    return bytes
  },
  decode: (bytes) => bytes.readUInt32BE(),
}

export async function openStore({ directory, durability, cacheBytes, keyShape, threads }) {
  const db = new ClassicLevel(directory, {
    keyEncoding: keyShape === 'integer' ? INTEGER_KEYS : 'utf8',
    cacheSize: cacheBytes,
    writeBufferSize: 64 * MIB,
    multithreading: threads > 1,
  })
  await db.open()
  const writeOptions = { sync: durability === 'sync' }
  return {
    // LevelDB has no flush, but a synced write takes the log before it along. No workload has this key.
    flush: () => db.del(Buffer.of(0xff), { keyEncoding: 'buffer', sync: true }),
    // Otherwise the next process would measure reads while it compacts what a load left.
    settle: () => db.compactRange(Buffer.of(0), Buffer.of(0xff), { keyEncoding: 'buffer' }),
    close: () => db.close(),
    get: (key) => db.getSync(key),
    putAsync: (key, value) => db.put(key, value, writeOptions),
    putBatch(keys, values) {
      const batch = db.batch()
      for (let i = 0; i < keys.length; i++) batch.put(keys[i], values[i])
      return batch.write(writeOptions)
    },
    async scan(visit) {
      const iterator = db.iterator({ highWaterMarkBytes: MIB, fillCache: true })
      for (let rows = await iterator.nextv(1000); rows.length > 0; rows = await iterator.nextv(1000)) {
        for (const row of rows) visit(row[0], row[1])
      }
      await iterator.close()
    },
  }
}
