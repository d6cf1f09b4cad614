import fs from 'node:fs'
import path from 'node:path'
import { types } from 'node:util'
import { codeOf, corrupt, errorToData, invalid } from '../common/errors.js'
import { CONFIG_FILE } from '../common/options/db-config.js'
import { is, optionsChecker, rule } from '../common/options/options.js'
import { decodePosition, encodePosition } from '../common/position.js'
import { restoredPieces } from '../engine/archive/restore-pieces.js'
import { RestorePlan, type LastCommit, type Until } from '../engine/archive/restore-plan.js'
import { CONTROL_FILE } from '../engine/control-file.js'
import { CopyTarget } from '../engine/copy-target.js'
import { DOUBLEWRITE_FILE } from '../regions/buffer/doublewrite.js'
import { fileIdOfName } from '../regions/buffer/file-id.js'
import { isLogFileName } from '../regions/log/log-files.js'
import { nextTurn } from '../runtime/clock.js'
import { Directory, ioError } from '../runtime/fs/directory.js'
import type { FileSystem } from '../runtime/fs/file-system.js'
import { makeDirectory } from '../runtime/fs/make-directory.js'
import { nodeFileSystem } from '../runtime/fs/node-file-system.js'
import { findOwner, inUseError } from '../runtime/ownership/index.js'
import { open } from './open.js'
import type { Environment, RestoreOptions } from './types/index.js'

/** The folder in which the environment is built, inside a target that exists or else beside it. */
const UNFINISHED = 'restore-unfinished'
const SYNC_EVERY_BYTES = 16 * 1024 * 1024

const checkOptions = optionsChecker<RestoreOptions>(
  'restore',
  {
    backup: is.directory,
    logArchive: is.directory,
    to: is.directory,
    until: rule(
      'a valid Date or a position',
      (value) => typeof value === 'string' || (types.isDate(value) && !Number.isNaN(value.getTime())),
    ),
    signal: is.signal,
  },
  ['backup', 'logArchive', 'to'],
)

/** What the command and the tests set. */
export interface RestoreSurroundings {
  fileSystem?: FileSystem
  open?: (home: string) => Promise<Environment>
  progress?: (text: string) => void
}

/** Builds a new environment in `to` from a backup and a log archive, with the commits up to `until`, or all. */
export async function restore(options: RestoreOptions): Promise<{ position: string }> {
  return { position: encodePosition((await restoreIn({}, options)).end) }
}

export function restoreIn(surroundings: RestoreSurroundings, options: RestoreOptions): Promise<LastCommit> {
  return new Restoration(surroundings, checkOptions(options)).run()
}

function untilOf({ until }: RestoreOptions): Until {
  if (typeof until === 'string') return { lsn: decodePosition(until, 'until') }
  return until === undefined ? {} : { timeMs: until.getTime() }
}

const megabytes = (bytes: number): string => `${Math.round(bytes / 1e6)} MB`

class Restoration {
  private readonly surroundings: RestoreSurroundings
  private readonly options: RestoreOptions
  private readonly target: Directory

  constructor(surroundings: RestoreSurroundings, options: RestoreOptions) {
    this.surroundings = surroundings
    this.options = options
    this.target = this.directoryOf(options.to)
  }

  async run(): Promise<LastCommit> {
    const { options } = this
    const until = untilOf(options)
    const isNew = !fs.existsSync(this.target.path)
    if (!isNew) this.checkEmpty([])
    const backup = this.directoryOf(options.backup)
    const owner = await findOwner(backup.path)
    if (owner) throw inUseError(backup.path, owner)
    const plan = new RestorePlan(backup, this.directoryOf(options.logArchive))
    try {
      for (const bytes of plan.find(until)) await this.pause(`checking the archive: ${megabytes(bytes)}`)
      await this.buildAndPublish(plan, isNew)
    } finally {
      plan.close()
    }
    return plan.lastCommit ?? { end: plan.backupEnd, timeMs: undefined }
  }

  private async buildAndPublish(plan: RestorePlan, isNew: boolean): Promise<void> {
    const { target } = this
    const draft = this.directoryOf(
      isNew
        ? `${target.path}.${UNFINISHED}-${process.getBuiltinModule('node:crypto').randomBytes(4).toString('hex')}`
        : target.pathOf(UNFINISHED),
    )
    makeDirectory(path.dirname(draft.path))
    try {
      fs.mkdirSync(draft.path)
    } catch (error) {
      throw codeOf(error) === 'EEXIST' ? this.notEmpty() : ioError('create', draft.path, error)
    }
    try {
      await this.copy(plan, draft)
      await this.recover(draft, plan.backup.files.directory)
      this.options.signal?.throwIfAborted()
      if (isNew) this.renameDraft(draft)
      else this.moveFiles(draft)
    } finally {
      fs.rmSync(draft.path, { recursive: true, force: true })
    }
  }

  private async copy(plan: RestorePlan, draft: Directory): Promise<void> {
    const copy = new CopyTarget(draft)
    try {
      let bytes = 0
      for (const piece of restoredPieces(plan)) {
        copy.write(piece)
        if (copy.unsyncedBytes >= SYNC_EVERY_BYTES) await copy.syncInBackground()
        await this.pause(`copying: ${megabytes((bytes += piece.bytes.length))}`)
      }
      await copy.syncInBackground()
      for (const name of [CONFIG_FILE, DOUBLEWRITE_FILE]) {
        const content = plan.backup.files.directory.readWhole(name)
        if (content) draft.replaceWhole(name, content)
      }
      copy.finish(plan.targetCheckpoint)
    } finally {
      copy.close()
    }
  }

  /** Damage to the backup's pages shows here, and not when the application first needs them. */
  private async recover(draft: Directory, backup: Directory): Promise<void> {
    const damaged = (problem: string): Error =>
      corrupt(`the backup ${backup.path} is damaged: ${problem.replaceAll(draft.path, () => backup.path)}`)
    await this.pause('redoing the log')
    try {
      const env = await (this.surroundings.open ?? open)(draft.path)
      try {
        await this.pause('verifying')
        const { problems } = await env.verify()
        if (problems.length > 0) throw corrupt(problems[0])
      } finally {
        await env.close()
      }
    } catch (error) {
      throw codeOf(error) === 'DB_CORRUPT' ? damaged(errorToData(error).detail) : error
    }
  }

  /** A rename replaces no directory that has anything in it. */
  private renameDraft(draft: Directory): void {
    try {
      fs.renameSync(draft.path, this.target.path)
    } catch (error) {
      throw fs.existsSync(this.target.path) ? this.notEmpty() : ioError('create', this.target.path, error)
    }
    this.directoryOf(path.dirname(draft.path)).sync()
  }

  /** For a target that may be a mount point. The control file comes last, and `open` refuses data without it. */
  private moveFiles(draft: Directory): void {
    const { target } = this
    const isData = (name: string): boolean =>
      fileIdOfName(name) !== undefined || isLogFileName(name) || name === CONFIG_FILE
    const names = [...draft.list().filter(isData), CONTROL_FILE]
    const syncBoth = (): void => [draft, target].forEach((directory) => directory.sync())
    this.checkEmpty([UNFINISHED])
    try {
      for (const name of names) {
        if (name === CONTROL_FILE) syncBoth()
        target.rename(path.join(UNFINISHED, name), name)
      }
      syncBoth()
    } catch (error) {
      for (const name of names.reverse()) fs.rmSync(target.pathOf(name), { force: true })
      throw error
    }
  }

  private checkEmpty(allowed: string[]): void {
    const isEmpty =
      fs.statSync(this.target.path).isDirectory() &&
      this.target.list().every((name) => name === 'lost+found' || allowed.includes(name))
    if (!isEmpty) throw this.notEmpty()
  }

  private notEmpty(): Error {
    return invalid(`${this.target.path} is not empty, and a restore overwrites nothing. Give a new or empty directory.`)
  }

  private directoryOf(given: string): Directory {
    return new Directory(path.resolve(given), this.surroundings.fileSystem ?? nodeFileSystem)
  }

  private async pause(doing: string): Promise<void> {
    this.surroundings.progress?.(doing)
    await nextTurn()
    this.options.signal?.throwIfAborted()
  }
}
