import fs, { type BigIntStats } from 'node:fs'
import { codeOf } from '../../common/errors.js'

/** Identifies a file for as long as somebody has it open. After that the system may reuse its number. */
export const identityFrom = ({ dev, ino }: BigIntStats): string => `${dev.toString(36)}-${ino.toString(36)}`

/** Undefined if nothing has that path. It takes no descriptor. */
export function identityOf(path: string): string | undefined {
  try {
    return identityFrom(fs.statSync(path, { bigint: true }))
  } catch (error) {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return undefined
    throw error
  }
}

/** What has become of the directory that was opened at `path`. Undefined if it is still there. */
export function directoryLoss(path: string, identity: string): string | undefined {
  let found
  try {
    found = identityOf(path)
  } catch {
    // A failing disk, or a change of permissions, is for the call that needs the path to report.
    return undefined
  }
  if (found === identity) return undefined
  const successor = found === undefined ? '' : ', and another has taken its place'
  return `its directory ${path} was removed or moved while it was open${successor}`
}
