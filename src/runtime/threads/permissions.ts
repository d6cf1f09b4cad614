import fs from 'node:fs'
import path from 'node:path'
import { ClowderError, codeOf } from '../../common/errors.js'

/** No process has this many files open, so a sync of it does nothing but fail. */
const UNUSED_DESCRIPTOR = 2 ** 31 - 1

function missingFlags(directory: string): string[] {
  const { permission } = process
  const needsNet = process.allowedNodeEnvironmentFlags.has('--allow-net')
  const flags = [...(permission.has('worker') ? [] : ['--allow-worker'])]
  if (needsNet && !permission.has('net')) flags.push('--allow-net')
  for (const right of ['read', 'write']) {
    // Without the star, Node takes a path for a folder only if that exists when the process starts.
    const isAllowed = permission.has(`fs.${right}`, path.join(directory, 'file'))
    if (!isAllowed) flags.push(`--allow-fs-${right}=${path.join(directory, '*')}`)
  }
  return flags
}

function maySync(): boolean {
  try {
    fs.fdatasyncSync(UNUSED_DESCRIPTOR)
  } catch (error) {
    return codeOf(error) !== 'ERR_ACCESS_DENIED'
  }
  return true
}

/** Under Node's permission model, throws EACCES unless the engine can run in `directory` with the program's rights. */
export function checkPermissions(directory: string, needsSyncs: boolean): void {
  if (!(process.permission as unknown)) return
  if (needsSyncs && !maySync()) {
    throw new ClowderError(
      'EACCES',
      `Node ${process.version} forbids fsync under its permission model, whatever flags it is given, so no commit could ` +
        'be made durable. Run without --permission (--experimental-permission), or use openTemporary, which never syncs.',
    )
  }
  const flags = missingFlags(path.resolve(directory))
  if (flags.length > 0) throw new ClowderError('EACCES', `under Node's permission model, add ${flags.join(' ')}`)
}
