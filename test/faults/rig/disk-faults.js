import assert from 'node:assert/strict'
import { randomIntegers } from '../../support/seeds.js'
import { diskError, FaultyDisk } from './faulty-disk.js'
import { Run } from './history.js'
import { progress } from './in-worker.js'
import { openOnDisk } from './one-thread.js'
import { checkRecovery, rehearse } from './power-cuts.js'
import { SCENARIOS } from './scenarios.js'

const NEEDS_ROOM = new Set(['create', 'write', 'sync', 'rename', 'syncDirectory'])
const CODES = ['EIO', 'ENOSPC', 'DB_RUNRECOVERY']

/** `hits` picks the I/Os that it can strike. `strike` is told how many it has struck before. */
const FAULTS = {
  'EIO once': { hits: () => true, strike: (before) => before === 0 && 'EIO' },
  'EIO lastingly': { hits: () => true, strike: () => 'EIO' },
  'ENOSPC once': { hits: ({ kind }) => NEEDS_ROOM.has(kind), strike: (before) => before === 0 && 'ENOSPC' },
  'ENOSPC lastingly': { hits: ({ kind }) => NEEDS_ROOM.has(kind), strike: () => 'ENOSPC' },
  'a short write': {
    hits: ({ kind }) => kind === 'write',
    strike: (before) => before === 0 && 'short',
    isHarmless: true,
  },
  'short writes': { hits: ({ kind }) => kind === 'write', strike: () => 'short', isHarmless: true },
  'a short write that fills the disk': {
    hits: ({ kind }) => kind === 'write',
    strike: (before) => (before === 0 ? 'short' : 'ENOSPC'),
  },
}

/** Returns a list that gets each I/O which the fault strikes. */
function arm(disk, { hits, strike }, index) {
  const struck = []
  let seen = 0
  disk.beforeIo = (io) => {
    const blow = hits(io) && seen++ >= index && strike(struck.length)
    if (!blow) return undefined
    struck.push(io)
    if (blow === 'short') return blow
    throw diskError(blow)
  }
  return struck
}

async function expectStopped(env) {
  const stopped = { code: 'DB_RUNRECOVERY' }
  assert.throws(() => env.begin(), stopped)
  assert.throws(() => env.locks.createLocker(), stopped)
  for (const call of ['flush', 'checkpoint', 'listDatabases', 'recoverPrepared'])
    await assert.rejects(env[call](), stopped)
}

/** Opens, works and closes, as far as the fault allows. */
async function suffer(disk, fault, struck, work) {
  const tolerate = (error) => assert.ok(!fault.isHarmless && CODES.includes(error.code), error)
  const opened = await openOnDisk(disk).catch(tolerate)
  if (!opened) return
  await work(opened.env).catch(tolerate)
  if (struck.some(({ kind }) => kind.startsWith('sync'))) await expectStopped(opened.env)
  await opened.env.close().catch(tolerate)
}

async function eachIo(faultName, what, { stride = 1, seed }, makeDisk, sufferAndCheck) {
  let runs = 0
  for (let index = seed % stride; ; index += stride, runs++) {
    progress(`${what} with seed ${seed}, ${faultName} at I/O ${index}`)
    const disk = makeDisk()
    const struck = arm(disk, FAULTS[faultName], index)
    await sufferAndCheck(disk, struck, randomIntegers(seed, index)).catch((error) => {
      throw Object.assign(error, { stack: `(${struck[0]?.kind} ${struck[0]?.name}) ${error.stack}` })
    })
    if (struck.length === 0) return runs
  }
}

/** The disk works again but the machine has stayed up, so reads still see what a failed sync has dropped. */
function checkHealed(disk, digests, promise, random) {
  disk.beforeIo = () => undefined
  return checkRecovery(disk, digests, promise, random, 1)
}

/** Fails each I/O of a scenario in turn, from creation to close. Returns how many it has failed. */
export async function failScenario(faultName, name, options) {
  const { digests } = await rehearse(name, options.seed)
  return eachIo(
    faultName,
    name,
    options,
    () => new FaultyDisk(),
    async (disk, struck, random) => {
      let run
      await suffer(disk, FAULTS[faultName], struck, (env) =>
        SCENARIOS[name]((run = new Run(env, randomIntegers(options.seed), digests))),
      )
      await checkHealed(disk, digests, run?.promise ?? { from: 0, to: 0 }, random)
    },
  )
}

/** The same for the recovery from a power cut in the middle of a scenario's last checkpoint but one. */
export async function failRecovery(faultName, name, options) {
  const { digests, moments } = await rehearse(name, options.seed)
  const lastCheckpoints = moments.flatMap(({ after }, index) => (after === 'sync doublewrite' ? index : []))
  const { moment, promise } = moments[lastCheckpoints.at(-4) + 1]
  const makeDisk = () => moment.afterPowerCut(randomIntegers(options.seed))
  return eachIo(faultName, `recovery of ${name}`, options, makeDisk, async (disk, struck, random) => {
    await suffer(disk, FAULTS[faultName], struck, async () => undefined)
    await checkHealed(disk, digests, promise, random)
  })
}
