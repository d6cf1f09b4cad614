import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { DatabaseHandle } from '../../api/database.js'
import { open } from '../../api/open.js'
import { ClowderError, codeOf, messageOf } from '../../common/errors.js'
import { quote } from '../../common/printable.js'
import { ENVIRONMENT_RULES } from '../../common/options/options.js'
import type { Database, Environment, EnvironmentOptions } from '../../api/types/index.js'

export interface StorageOptions extends Omit<EnvironmentOptions, 'create'> {
  /** For a new database. A key may take about a third of a page. */
  pageSize?: number | undefined
  createIfMissing?: boolean | undefined
  errorIfExists?: boolean | undefined
}

export interface Opened {
  env: Environment
  database: Database<Buffer, Buffer>
}

/** Options that are not ours are left alone, since Level passes on those of hooks and of other implementations. */
export async function openStorage(location: string, name: string, options: StorageOptions): Promise<Opened> {
  const { createIfMissing: create, durability = 'write' } = options
  const ours = Object.fromEntries(
    Object.entries(options).filter(([option]) => Object.hasOwn(ENVIRONMENT_RULES, option)),
  )
  if (existsSync(join(location, 'CURRENT'))) {
    throw new ClowderError('EINVAL', `${location} holds a LevelDB database. Copy its entries into another directory.`)
  }
  let env: Environment | undefined
  try {
    env = await open(location, { ...ours, create, durability })
    return { env, database: await openDatabase(env, name, options) }
  } catch (cause) {
    await env?.close()
    if (codeOf(cause) === 'DB_IN_USE') throw new ClowderError('LEVEL_LOCKED', messageOf(cause), { cause })
    if (codeOf(cause) !== 'ENOENT' || create) throw cause
    throw new ClowderError('ENOENT', `${quote(name)} does not exist in ${location}, and createIfMissing is false`, {
      cause,
    })
  }
}

async function openDatabase(env: Environment, name: string, options: StorageOptions): Promise<Opened['database']> {
  const { createIfMissing: create, errorIfExists, pageSize } = options
  if (errorIfExists && (await env.listDatabases()).includes(name)) {
    throw new ClowderError('DB_KEYEXIST', `${quote(name)} already exists in ${env.home}, and errorIfExists is set`)
  }
  const database = await env.openDatabase<Buffer, Buffer>(name, {
    type: 'btree',
    keyEncoding: 'binary',
    valueEncoding: 'binary',
    recordNumbers: false,
    expiry: false,
    create,
    pageSize,
  })
  if (DatabaseHandle.openDatabaseOf(database).descriptor.duplicates) {
    throw new ClowderError('EINVAL', `${quote(name)} has duplicates, and Level has one value for each key`)
  }
  return database
}
