import fs from 'node:fs'
import path from 'node:path'
import { ClowderError } from '../../common/errors.js'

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

/** A new directory is durable only once the one above it has been synced, which takes the right to read that. */
function flagsToCreate(directory: string): string[] {
  const { permission } = process
  const parent = path.dirname(directory)
  const isKnownToExist = permission.has('fs.read', directory) && fs.existsSync(directory)
  return isKnownToExist || permission.has('fs.read', parent) ? [] : [`--allow-fs-read=${parent}`]
}

/** Under Node's permission model, throws EACCES unless the engine can run in `directory` with the program's rights. */
export function checkPermissions(directory: string, mayCreate: boolean): void {
  if (!(process.permission as unknown)) return
  const flags = missingFlags(path.resolve(directory))
  const toCreate = mayCreate ? flagsToCreate(path.resolve(directory)) : []
  const needs = [flags.join(' '), toCreate.map((flag) => `${flag} if the directory is to be created`).join('')]
  if (needs.every((need) => need === '')) return
  throw new ClowderError('EACCES', `under Node's permission model, add ${needs.filter(Boolean).join(', and ')}`)
}
