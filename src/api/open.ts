import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { fileURLToPath } from 'node:url'
import { ClowderError, codeOf, invalid, messageOf } from '../common/errors.js'
import { threadFile } from '../common/package-files.js'
import { describeValue } from '../common/printable.js'
import { readDbConfig, type ConfiguredOptions } from '../common/options/db-config.js'
import { checkEnvironmentOptions } from '../common/options/options.js'
import { CONTROL_FILE } from '../engine/control-file.js'
import { checkJoinable, settingsFor, type Purpose, type Settings } from '../engine/settings.js'
import { forwardingBackend } from '../remote/routed/forwarding.js'
import { isSharing, openShared } from '../remote/routed/shared.js'
import type { FileSystemSource } from '../runtime/fs/file-system.js'
import { makeDirectory } from '../runtime/fs/make-directory.js'
import { makeTemporaryDirectory, removeTemporaryDirectory } from '../runtime/fs/temporary-directory.js'
import { checkPermissions } from '../runtime/threads/permissions.js'
import type { Backend } from './backend.js'
import { enterEnvironment } from './entrance.js'
import { EnvironmentHandle } from './environment.js'
import { LocalBackend } from './local/backend.js'
import { openHooked, openHooks } from './open-hooks.js'
import { promised } from './promised.js'
import type { Environment, EnvironmentOptions } from './types/index.js'

/**
 * Creates or opens the directory, runs recovery and starts the actors. From another thread of the same process it
 * joins the running environment; from another process it is DB_IN_USE, unless `shared` is set. A DB_CONFIG file
 * overrules `options`.
 */
export function open(home: string | URL, options?: EnvironmentOptions): Promise<Environment> {
  const openPlain = (given: EnvironmentOptions | undefined): Promise<Environment> => openOn(undefined, home, given)
  return openHooks.size === 0 ? openPlain(options) : promised(() => openHooked(pathOf(home), options, openPlain))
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
  const mayCreate = asked.create !== false && !asked.readOnly
  checkPermissions(givenHome, mayCreate)
  const home = resolveHome(givenHome, mayCreate)
  const config = readDbConfig(home)
  for (const warning of config.warnings) process.emitWarning(warning, 'ClowderWarning')
  const options = { ...asked, ...config.options }
  const settings = { ...settingsFor(home, options, fileSystem, config.replication), ...purpose }
  // DB_CONFIG may have been edited for the next start. That must not lock out threads that join the running environment.
  const own = Object.fromEntries(Object.entries(asked).filter(([name]) => !(name in config.options)))
  const backend = await (options.shared ? openSharing(settings, options, own) : openLocally(settings, options, own))
  const env = new EnvironmentHandle(backend, path.resolve(givenHome))
  if (backend instanceof LocalBackend) {
    const begin = (): void => EnvironmentHandle.replaceBackend(env, forwardingBackend(backend))
    backend.scope.forwarding = { site: backend.client.engine.group, begin }
  } else backend.expectForwarding?.((next) => EnvironmentHandle.replaceBackend(env, next))
  return env
}

async function openLocally(settings: Settings, options: ConfiguredOptions, own: EnvironmentOptions): Promise<Backend> {
  const { membership, leave } = await enterEnvironment(settings, options.shared ? 0 : (options.waitMs ?? 0))
  try {
    checkJoinable(membership.engine.settings, own)
  } catch (error) {
    await leave()
    throw error
  }
  // Writing the log early would protect nothing.
  if (membership.engine.settings.isTemporary) options.durability ??= 'none'
  return new LocalBackend(membership, options, leave)
}

/** A process that is the owner stays so while this handle is open, and so never needs a session. */
async function openSharing(settings: Settings, options: ConfiguredOptions, own: EnvironmentOptions): Promise<Backend> {
  try {
    if (!isSharing(settings.home)) return await openLocally(settings, options, own)
  } catch (error) {
    if (codeOf(error) !== 'DB_IN_USE') throw error
  }
  return openShared(settings, options)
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
