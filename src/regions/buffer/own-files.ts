import { codeOf } from '../../common/errors.js'
import type { Directory, File } from '../../runtime/fs/directory.js'
import { dataFileName, fileIdOfName, generationOf, pageBytesOf } from './file-id.js'
import { isPageIntact } from './page-header.js'

/**
 * Whether a file that has a data file's name is one, and not a user's own `data.20261224`. A page's checksum covers
 * the file's id and the page's number, so a single intact page proves it. Pages reach the file in any order: the first
 * may be missing, but the last has been written.
 */
export function holdsOwnPages(directory: Directory, fileId: number): boolean {
  const file = isPossibleId(fileId) ? openUnlessForeign(directory, fileId) : undefined
  if (!file || file === 'foreign') return false
  try {
    const bytes = Buffer.alloc(pageBytesOf(fileId))
    const isIntact = (page: number): boolean =>
      file.read(bytes, 0, bytes.length, page * bytes.length) === bytes.length &&
      isPageIntact(bytes, 0, bytes.length, fileId, page)
    const pages = Math.floor(file.size() / bytes.length)
    return pages > 0 && (isIntact(0) || isIntact(pages - 1))
  } finally {
    file.close()
  }
}

/** The ids that the names in the directory spell, whoever made those files. */
export const listedFileIds = (directory: Directory): number[] =>
  directory
    .list()
    .flatMap((name) => fileIdOfName(name) ?? [])
    .filter(isPossibleId)

/** Whether a new database with this id would write over somebody's file. */
export function isNameTaken(directory: Directory, fileId: number): boolean {
  const file = openUnlessForeign(directory, fileId)
  if (!file || file === 'foreign') return file === 'foreign'
  try {
    return file.size() > 0
  } finally {
    file.close()
  }
}

/** A folder, or a file that this user may not write, is not the engine's. */
function openUnlessForeign(directory: Directory, fileId: number): File | 'foreign' | undefined {
  try {
    return directory.openIfPresent(dataFileName(fileId))
  } catch (error) {
    if (codeOf(error) === 'EACCES' || codeOf((error as Error).cause) === 'EISDIR') return 'foreign'
    throw error
  }
}

const isPossibleId = (fileId: number): boolean => fileId < 2 ** 31 && generationOf(fileId) > 0
