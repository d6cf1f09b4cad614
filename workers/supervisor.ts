import { parentPort, Worker, workerData } from 'node:worker_threads'
import { Listener } from '../actors/supervisor/listener.js'
import { Standby } from '../actors/supervisor/standby.js'
import { Supervisor } from '../actors/supervisor/supervisor.js'
import { ToolThreads } from '../actors/supervisor/tool-threads.js'
import { ClowderError, errorToData, messageOf } from '../src/common/errors.js'
import type { ActorName, Attachment, StandbyReport, SupervisorReport, SupervisorStart } from '../src/engine/protocol.js'
import { claimDirectory, type Claim } from '../src/runtime/ownership/index.js'

const { settings, hostThreadId, standsBy } = workerData as SupervisorStart
const report = (message: SupervisorReport | StandbyReport): void => parentPort!.postMessage(message)

const spawn = (actor: ActorName): Worker =>
  new Worker(new URL('./actor.cjs', import.meta.url), {
    name: `clowderdb ${actor}`,
    execArgv: [],
    workerData: actor,
    // An actor's heap holds next to nothing, and a larger nursery would only add to the resident size.
    resourceLimits: { maxYoungGenerationSizeMb: 4 },
  })

const spawnTool = (): Worker =>
  new Worker(new URL('./tool.cjs', import.meta.url), {
    name: 'clowderdb tool',
    execArgv: [],
    workerData: settings.home,
  })

const spawnReplication = (): Worker =>
  new Worker(new URL('./replication.cjs', import.meta.url), { name: 'clowderdb replication', execArgv: [] })

function createSupervisor(): Supervisor {
  try {
    return new Supervisor(settings, spawn, spawnReplication)
  } catch (error) {
    throw new ClowderError('ENOMEM', `could not set aside a cache of ${settings.cacheSize} bytes (${messageOf(error)})`)
  }
}

async function supervise(supervisor: Supervisor, claim: Claim): Promise<void> {
  const listener = new Listener(supervisor, new ToolThreads(spawnTool), { ownerAddress: claim.address, hostThreadId })
  supervisor.onStopped.add(() => claim.release())
  // Were this thread just to end, the directory would be free while the members still write to it.
  process.on('uncaughtException', (error) => supervisor.thread.fail(`its supervisor crashed: ${messageOf(error)}`))
  await (standsBy ? listener.welcomeBack() : supervisor.start())
  claim.server.on('connection', (socket) => listener.receive(socket))
}

async function start(): Promise<void> {
  let supervisor: Supervisor | undefined
  try {
    supervisor = createSupervisor()
    const claim = await claimDirectory(settings.home)
    await (claim.claimed ? supervise(supervisor, claim) : supervisor.stop())
    report(claim.claimed ? { started: true } : { owner: claim })
  } catch (error) {
    await supervisor?.stop()
    report({ error: errorToData(error) })
  }
}

async function takeOver(member: Attachment, claim: Claim): Promise<void> {
  let supervisor: Supervisor | undefined
  try {
    supervisor = new Supervisor(settings, spawn, spawnReplication, member.memory)
    await supervise(supervisor, claim)
  } catch (error) {
    supervisor?.thread.fail(error)
    await supervisor?.stop()
    await claim.release()
    throw error
  }
}

function standBy(member: Attachment): void {
  const standby = new Standby(member, report, (claim) => takeOver(member, claim))
  process.on('uncaughtException', (error) => standby.fail(`a standby crashed: ${messageOf(error)}`))
  standby.start().catch((error: unknown) => report({ error: errorToData(error) }))
}

if (standsBy) standBy(standsBy)
else void start()
