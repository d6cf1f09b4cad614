import fs from 'node:fs'
import path from 'node:path'
import { codeOf, invalid } from '../../common/errors.js'
import { describeValue, printable } from '../../common/printable.js'
import { fileIdOfName } from '../../regions/buffer/file-id.js'
import { CONFIG_FILE } from '../../common/options/db-config.js'
import { readEvidence } from '../../engine/archive/archive-index.js'
import { CONTROL_FILE, UNFINISHED_BACKUP } from '../../engine/control-file.js'
import { CopySource } from '../../engine/copy-source.js'
import { CopyTarget } from '../../engine/copy-target.js'
import { nextTurn } from '../../runtime/clock.js'
import { Directory, ioError } from '../../runtime/fs/directory.js'
import { makeDirectory } from '../../runtime/fs/make-directory.js'
import { loadFileSystem } from '../../runtime/fs/node-file-system.js'
import { isLogFileName } from '../../regions/log/log-files.js'
import { acrossRestarts } from '../../runtime/memory/restarts.js'
import { perform } from '../../runtime/memory/wait.js'
import type { ThreadMembership } from '../thread-membership.js'

/** A sync of much more would hold up the commits on the same disk. */
const SYNC_EVERY_BYTES = 16 * 1024 * 1024

/** Told how far the copy is after each piece. It cancels the backup by throwing. */
export type OnCopied = (bytes: number) => void

/** Copies the environment into a directory that is new or empty. If that fails, it removes what it wrote. */
export async function backUp(membership: ThreadMembership, destination: unknown, onCopied?: OnCopied): Promise<void> {
  if (typeof destination !== 'string' || destination === '' || destination.includes('\0')) {
    throw invalid(`backup needs the path of a directory, not ${describeValue(destination)}`)
  }
  const directory = new Directory(
    path.resolve(destination),
    await loadFileSystem(membership.engine.settings.fileSystem),
  )
  reserve(directory)
  try {
    directory.sync()
    // A restart releases the hold, so what was copied under it is useless, and the copy starts again.
    await acrossRestarts(
      () => copy(membership, directory, onCopied),
      () => discard(directory),
    )
  } catch (error) {
    try {
      discard(directory)
    } catch {
      // The first error is the one to report. The marker stays, to show that the backup is unfinished.
      throw error
    }
    removeMarker(directory)
    throw error
  }
  removeMarker(directory)
}

function reserve(directory: Directory): void {
  const notEmpty = (): Error =>
    invalid(
      `${printable(directory.path)} is not empty, and a backup overwrites nothing. Give a new or empty directory.`,
    )
  const isEmpty = (): boolean => directory.list().every((name) => name === UNFINISHED_BACKUP || name === 'lost+found')
  makeDirectory(directory.path)
  if (!isEmpty()) throw notEmpty()
  try {
    fs.mkdirSync(directory.pathOf(UNFINISHED_BACKUP))
  } catch (error) {
    throw codeOf(error) === 'EEXIST' ? notEmpty() : ioError('write in', directory.path, error)
  }
  if (isEmpty()) return
  removeMarker(directory)
  throw notEmpty()
}

function removeMarker(directory: Directory): void {
  try {
    fs.rmSync(directory.pathOf(UNFINISHED_BACKUP), { recursive: true, force: true })
  } catch (error) {
    throw ioError('remove', directory.pathOf(UNFINISHED_BACKUP), error)
  }
}

async function copy(membership: ThreadMembership, directory: Directory, onCopied: OnCopied | undefined): Promise<void> {
  const { engine } = membership
  const held = await membership.ask('transaction', 'holdForCopy', engine.thread.slot)
  const source = new CopySource(engine, held)
  const target = new CopyTarget(directory)
  try {
    for (let bytes = 0; ; await nextTurn()) {
      const piece = await engine.driver.run(perform(() => source.next()))
      if ('file' in piece) {
        target.write(piece)
        if (target.unsyncedBytes >= SYNC_EVERY_BYTES) await target.syncInBackground()
        onCopied?.((bytes += piece.bytes.length))
        continue
      }
      await target.syncInBackground()
      const config = engine.directory.readWhole(CONFIG_FILE)
      if (config) directory.replaceWhole(CONFIG_FILE, config)
      const evidence = await engine.driver.run(perform(() => readEvidence(engine.log, piece.durableTo)))
      // So that the two can be restored together as soon as this call returns.
      if (engine.settings.logArchive !== undefined) await membership.ask('transaction', 'archiveLog')
      // The copy is in no replication group.
      target.finish({ ...piece, acknowledged: undefined, evidence })
      return
    }
  } finally {
    await membership.release(held.hold)
    target.close()
  }
}

/** The control file is removed first, so that no crash leaves a partial copy that looks complete. */
function discard(directory: Directory): void {
  const names = directory.list()
  if (names.includes(CONTROL_FILE)) {
    directory.remove(CONTROL_FILE)
    directory.sync()
  }
  const small = [`${CONTROL_FILE}.new`, CONFIG_FILE, `${CONFIG_FILE}.new`]
  for (const name of names) {
    if (fileIdOfName(name) !== undefined || isLogFileName(name) || small.includes(name)) directory.remove(name)
  }
}
