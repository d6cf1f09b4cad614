// Builds the C driver and words its command line. The driver reads the keys and values that the Node stores get.
import { spawnSync } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { makeData, OPENING_BALANCE } from '../data.js'

const SOURCE = fileURLToPath(new URL('berkeley-db.c', import.meta.url))

function writeInputs(folder, settings, records) {
  const { key, value, keyBytes, distinctValues, batchRecords } = makeData(settings)
  const keys = Buffer.alloc(records * keyBytes)
  for (let index = 0; index < records; index++) {
    if (settings.keyShape === 'integer') keys.writeUInt32BE(key(index), index * keyBytes)
    else keys.write(key(index), index * keyBytes, 'latin1')
  }
  writeFileSync(join(folder, 'keys'), keys)
  writeFileSync(join(folder, 'values'), Array.from({ length: distinctValues }, (_, index) => value(index)).join(''))
  return { keysPath: join(folder, 'keys'), valuesPath: join(folder, 'values'), keyBytes, distinctValues, batchRecords }
}

/** Returns the version and a function from a job to its command, or throws what is missing. */
export function buildDriver(folder, settings, records) {
  const program = join(folder, 'berkeley-db-driver')
  const built = spawnSync('cc', ['-O2', '-pthread', '-o', program, SOURCE, '-ldb-5.3'], { encoding: 'utf8' })
  if (built.status !== 0) {
    const reason = built.error?.message ?? built.stderr.split('\n').find((line) => line.includes('error'))
    throw new Error(`it needs a C compiler and Debian's libdb5.3-dev (${reason})`)
  }
  const shared = {
    ...writeInputs(folder, settings, records),
    // Compiled code has only the processor's caches to warm up.
    warmUpSeconds: settings.warmUpSeconds / 5,
    openingBalance: OPENING_BALANCE,
  }
  return {
    version: spawnSync(program, { encoding: 'utf8' }).stdout.trim(),
    command: (job) => [program, ...Object.entries({ ...job, ...shared }).map(([name, value]) => `${name}=${value}`)],
  }
}
