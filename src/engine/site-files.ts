// The files that replication adds to an environment. `site` and `copy.ready` have the control file's layout.
import { dataFileName, fileIdOfName } from '../regions/buffer/file-id.js'
import { DOUBLEWRITE_FILE } from '../regions/buffer/doublewrite.js'
import { holdsOwnPages } from '../regions/buffer/own-files.js'
import type { Directory } from '../runtime/fs/directory.js'
import { FORMAT_WITH_FEATURES, Magic } from '../runtime/fs/format.js'
import { isLogFileName } from '../regions/log/log-files.js'
import { CONTROL_FILE, decodeSealed, encodeSealed } from './control-file.js'
import { applyPatch, PATCH_FILE } from './page-patch.js'

/** Generation, vote and history. A directory that has it is a member of a group. */
export const SITE_FILE = 'site'
/** The files of another site, while they are being fetched. */
export const COPY_PREFIX = 'copy.'
/** Data that a copy replaced although no other site has it. */
export const REPLACED_PREFIX = 'replaced.'
/** Once this exists the copy is whole, and recovery puts it in place. */
const READY_FILE = `${COPY_PREFIX}ready`

export interface ReadyCopy {
  names: string[]
  keepsOld: boolean
  /** The site's own data files that are patched, and not replaced. */
  keptBytes?: Array<[fileId: number, bytes: number]> | undefined
}

const isStoreFile = (name: string): boolean =>
  name === CONTROL_FILE || name === DOUBLEWRITE_FILE || isLogFileName(name) || fileIdOfName(name) !== undefined

export const encodeSiteFile = (state: object): Buffer => encodeSealed(Magic.Site, state)

export function readSiteFile(directory: Directory): { generation: number } | undefined {
  return decodeSealed(directory, SITE_FILE, Magic.Site) as { generation: number } | undefined
}

export function markCopyReady(directory: Directory, copy: ReadyCopy): void {
  directory.sync()
  // Release 0.1.0 would delete the files that are kept, so it must refuse the version.
  const content = copy.keptBytes?.length
    ? encodeSealed(Magic.Site, { ...copy, features: [] }, FORMAT_WITH_FEATURES)
    : encodeSealed(Magic.Site, copy)
  directory.replaceWhole(READY_FILE, content)
}

/** The environment's files that are there under a prefix, by their plain names. */
export function filesWithPrefix(directory: Directory, prefix: string): string[] {
  const names = directory.list().flatMap((name) => (name.startsWith(prefix) ? name.slice(prefix.length) : []))
  return names.filter((name) => isStoreFile(name) || name === SITE_FILE || name === PATCH_FILE)
}

export function removeFiles(directory: Directory, prefix: string): void {
  for (const name of filesWithPrefix(directory, prefix)) directory.remove(prefix + name)
}

/** Puts a whole copy in place, if there is one. After a crash at any point, running it again finishes the job. */
export function installCopy(directory: Directory): boolean {
  const copy = decodeSealed(directory, READY_FILE, Magic.Site) as ReadyCopy | undefined
  if (!copy) return false
  const { keptBytes = [] } = copy
  patchKeptFiles(directory, keptBytes)
  const present = new Set(directory.list())
  for (const [fileId] of keptBytes) present.delete(dataFileName(fileId))
  const isNew = (name: string): boolean => copy.names.includes(name) && !present.has(COPY_PREFIX + name)
  for (const name of present) {
    if (isNew(name) || !isStoreFile(name)) continue
    const fileId = fileIdOfName(name)
    if (fileId !== undefined && !holdsOwnPages(directory, fileId)) continue
    if (copy.keepsOld) directory.rename(name, REPLACED_PREFIX + name)
    else directory.remove(name)
  }
  directory.sync()
  for (const name of copy.names) if (!isNew(name)) directory.rename(COPY_PREFIX + name, name)
  directory.sync()
  directory.remove(READY_FILE)
  directory.sync()
  return true
}

/** The patch is gone once it has been applied. */
function patchKeptFiles(directory: Directory, keptBytes: Array<[fileId: number, bytes: number]>): void {
  const patch = keptBytes.length > 0 && directory.openIfPresent(COPY_PREFIX + PATCH_FILE)
  if (!patch) return
  try {
    applyPatch(directory, patch, keptBytes)
  } finally {
    patch.close()
  }
  directory.remove(COPY_PREFIX + PATCH_FILE)
}
