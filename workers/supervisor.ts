import { parentPort, Worker, workerData } from 'node:worker_threads'
import { Reception } from '../actors/reception.js'
import { Supervisor } from '../actors/supervisor.js'
import { ToolThreads } from '../actors/tool-threads.js'
import { ClowderError, errorToData, messageOf } from '../src/base/errors.js'
import type { ActorName, SupervisorReport, SupervisorStart } from '../src/engine/protocol.js'
import { claimDirectory } from '../src/ownership/index.js'

const { settings } = workerData as SupervisorStart
const report = (message: SupervisorReport): void => parentPort!.postMessage(message)

const spawn = (actor: ActorName): Worker =>
  new Worker(new URL('./actor.cjs', import.meta.url), {
    name: `clowderdb ${actor}`,
    execArgv: [],
    workerData: actor,
    // An actor's heap holds next to nothing, and a larger nursery would only add to the resident size.
    resourceLimits: { maxYoungGenerationSizeMb: 4 },
  })

const spawnTool = (): Worker =>
  new Worker(new URL('../workers/tool.js', import.meta.url), {
    name: 'clowderdb tool',
    execArgv: [],
    workerData: settings.home,
  })

function createSupervisor(): Supervisor {
  try {
    return new Supervisor(settings, spawn)
  } catch (error) {
    throw new ClowderError('ENOMEM', `could not set aside a cache of ${settings.cacheSize} bytes (${messageOf(error)})`)
  }
}

async function main(): Promise<void> {
  let supervisor: Supervisor | undefined
  try {
    const own = (supervisor = createSupervisor())
    const claim = await claimDirectory(settings.home)
    if (claim.claimed) {
      own.onStopped = () => claim.release()
      await own.start()
      const reception = new Reception(own, new ToolThreads(spawnTool), claim.address)
      claim.server.on('connection', (socket) => reception.receive(socket))
      report({ started: true })
    } else {
      await own.stop()
      report({ owner: claim })
    }
  } catch (error) {
    await supervisor?.stop()
    report({ error: errorToData(error) })
  }
}

void main()
