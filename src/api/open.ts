import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { fileURLToPath } from 'node:url'
import { ClowderError, errorFromData, invalid, messageOf } from '../common/errors.js'
import { threadFile } from '../common/package-files.js'
import { describeValue } from '../common/printable.js'
import { Serial } from '../common/serial.js'
import { readDbConfig } from '../common/options/db-config.js'
import { checkEnvironmentOptions } from '../common/options/options.js'
import { CONTROL_FILE } from '../engine/control-file.js'
import type { SupervisorReport } from '../engine/protocol.js'
import { checkJoinable, settingsFor, type Purpose, type Settings } from '../engine/settings.js'
import { nowMs, sleep } from '../runtime/clock.js'
import { collected } from '../runtime/memory/reclaim.js'
import type { FileSystemSource } from '../runtime/fs/file-system.js'
import { makeDirectory } from '../runtime/fs/make-directory.js'
import {
  isTemporaryDirectory,
  makeTemporaryDirectory,
  removeTemporaryDirectory,
} from '../runtime/fs/temporary-directory.js'
import { findOwner, inUseError, type Owner } from '../runtime/ownership/index.js'
import { checkPermissions } from '../runtime/threads/permissions.js'
import type { Environment, EnvironmentOptions } from './types/index.js'
import { EnvironmentHandle } from './environment.js'
import { LocalBackend } from './local/backend.js'
import { ThreadMembership } from './thread-membership.js'
import { SupervisorTask } from './supervisor-thread.js'
import { Polls } from '../runtime/memory/pacing.js'

/** This thread's membership for each directory. Its opens and closes take turns. */
const directories = new Map<string, { membership?: ThreadMembership; turns: Serial }>()

/**
 * Creates or opens the directory, runs recovery and starts the actors. From another thread of the same process it
 * joins the running environment; from another process it is DB_IN_USE. A DB_CONFIG file overrules `options`.
 */
export function open(home: string | URL, options?: EnvironmentOptions): Promise<Environment> {
  return openOn(undefined, home, options)
}

/**
 * For tests and caches: an environment in a private directory that is never synced. The last `close` removes it, or
 * else the process's exit. Workers join it with `open(env.home)`.
 */
export async function openTemporary(options?: EnvironmentOptions): Promise<Environment> {
  const asked = checkEnvironmentOptions(options)
  if (asked.create === false || asked.readOnly) {
    throw invalid('a temporary environment starts empty, so it cannot be opened with readOnly or with create: false')
  }
  checkPermissions(os.tmpdir(), false)
  const home = makeTemporaryDirectory()
  try {
    return await openOn(undefined, home, asked, { isTemporary: true })
  } catch (error) {
    await removeTemporaryDirectory(home)
    throw error
  }
}

/** `open` over another file system, which tests use to put a faulty disk under the engine. */
export async function openOn(
  fileSystem: FileSystemSource | undefined,
  pathOrUrl: string | URL,
  givenOptions?: EnvironmentOptions,
  purpose: Purpose = {},
): Promise<Environment> {
  const givenHome = pathOf(pathOrUrl)
  const asked = withFullPaths(checkEnvironmentOptions(givenOptions), givenHome)
  // In a bundle this throws, before anything has been created.
  threadFile('supervisor')
  checkPermissions(givenHome, !isTemporaryDirectory(givenHome))
  const mayCreate = asked.create !== false && !asked.readOnly
  const home = resolveHome(givenHome, mayCreate)
  const config = readDbConfig(home)
  for (const warning of config.warnings) process.emitWarning(warning, 'ClowderWarning')
  const options = { ...asked, ...config.options }
  const waitUntilMs = nowMs() + (options.waitMs ?? 0)

  const entry = directories.get(home) ?? { turns: new Serial() }
  directories.set(home, entry)
  const inTurn = <T>(job: () => Promise<T>): Promise<T> =>
    entry.turns.run(job).finally(() => {
      if (!entry.membership && entry.turns.isIdle && directories.get(home) === entry) directories.delete(home)
    })
  const release = (membership: ThreadMembership): Promise<void> =>
    inTurn(async () => {
      if (--membership.handles > 0) return
      if (entry.membership === membership) entry.membership = undefined
      await membership.leave().finally(() => membership.engine.releaseMemory())
      await collected()
    })
  const membership = await inTurn(async () => {
    if (!entry.membership || entry.membership.hasFailed)
      entry.membership = await joinOrStart(
        { ...settingsFor(home, options, fileSystem, config.replication), ...purpose },
        waitUntilMs,
      )
    entry.membership.handles++
    return entry.membership
  })
  try {
    // DB_CONFIG may have been edited for the next start. That must not lock out threads that join the running
    // environment.
    const own = Object.entries(asked).filter(([name]) => !(name in config.options))
    checkJoinable(membership.engine.settings, Object.fromEntries(own))
  } catch (error) {
    await release(membership)
    throw error
  }
  // Writing the log early would protect nothing.
  if (membership.engine.settings.isTemporary) options.durability ??= 'none'
  return new EnvironmentHandle(
    new LocalBackend(membership, options, () => release(membership)),
    path.resolve(givenHome),
  )
}

function pathOf(home: unknown): string {
  // A URL from another realm, as under Jest, is no instance of ours.
  const isUrl = typeof home === 'object' && home !== null && 'href' in home && 'protocol' in home
  let text = home
  try {
    if (isUrl) text = fileURLToPath(String(home.href))
  } catch (error) {
    throw invalid(`open needs a file: URL, not ${describeValue(String((home as URL).href))} (${messageOf(error)})`)
  }
  if (typeof text !== 'string' || text === '' || text.includes('\0')) {
    throw invalid(`open needs the path of a directory, not ${describeValue(text)}`)
  }
  if (text === ':memory:') {
    const meaning = "open(':memory:') keeps its data on disk, in a directory of that name."
    process.emitWarning(`${meaning} For an environment that is thrown away, use openTemporary().`, 'ClowderWarning')
  }
  return text
}

function withFullPaths(options: EnvironmentOptions, home: string): EnvironmentOptions {
  if (options.logArchive === undefined) return options
  const logArchive = path.resolve(options.logArchive)
  if (logArchive !== path.resolve(home)) return { ...options, logArchive }
  throw invalid("logArchive must be a directory of its own, best on another disk, and not the environment's")
}

function resolveHome(home: string, mayCreate: boolean): string {
  if (!mayCreate && !fs.existsSync(path.join(home, CONTROL_FILE))) {
    throw new ClowderError('ENOENT', `there is no environment in ${path.resolve(home)}`)
  }
  return makeDirectory(home)
}

/** If the owner is in this process but refuses the join, it is shutting down, and the directory will soon be free. */
async function joinOrStart(settings: Settings, waitUntilMs: number): Promise<ThreadMembership> {
  for (;;) {
    const owner = (await findOwner(settings.home)) ?? (await startSupervisor(settings))
    if (owner && !owner.sameProcess) {
      if (nowMs() >= waitUntilMs) throw inUseError(settings.home, owner)
      await sleep(Math.min(Polls.OtherOwnerMs, waitUntilMs - nowMs()))
      continue
    }
    const membership = await ThreadMembership.join(settings.home)
    membership?.diagnostics.start(membership.engine.settings.instance === settings.instance)
    if (membership) return membership
    await sleep(Polls.OpenMs)
  }
}

/** Resolves to the other owner, if one has claimed the directory first. */
async function startSupervisor(settings: Settings): Promise<Owner | undefined> {
  let onReport!: (report: SupervisorReport) => void
  const reported = new Promise<SupervisorReport>((resolve) => (onReport = resolve))
  const task = await SupervisorTask.start({ supervise: settings }, onReport)
  const report = await reported
  task.close()
  if ('error' in report) throw errorFromData(report.error)
  return 'owner' in report ? report.owner : undefined
}
