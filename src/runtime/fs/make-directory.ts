import fs from 'node:fs'
import path from 'node:path'
import { invalid } from '../../common/errors.js'
import { ioError } from './directory.js'
import { nodeFileSystem } from './node-file-system.js'

/** Makes a directory and its parents, durably, unless they exist. Returns its real path. */
export function makeDirectory(directory: string): string {
  if (isFile(directory)) throw invalid(`${directory} is a file, not a directory`)
  try {
    const firstMade = fs.mkdirSync(directory, { recursive: true })
    // A commit is only as durable as the directory entries that lead to it.
    for (
      let made = path.resolve(directory);
      firstMade && made.length >= path.resolve(firstMade).length;
      made = path.dirname(made)
    ) {
      nodeFileSystem.syncDirectory(path.dirname(made))
    }
    return fs.realpathSync.native(directory)
  } catch (error) {
    throw ioError('create', directory, error)
  }
}

const isFile = (file: string): boolean => fs.existsSync(file) && !fs.statSync(file).isDirectory()
