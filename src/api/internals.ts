// For the package's own tools and adapters, which need more than the public interface and run beside the engine.
import { DatabaseHandle } from './database.js'
import { EnvironmentHandle } from './environment.js'
import { LocalBackend } from './local/backend.js'
import type { LocalDatabase } from './local/database.js'
import type { EngineClient } from './local/engine-client.js'
import type { InTxn, PutOptions } from './types/index.js'

/** Whether all of the handle's calls run in this process's engine, as `localDatabaseOf` needs. */
export const isLocal = (env: object): boolean => EnvironmentHandle.backendOf(env) instanceof LocalBackend

export function engineClientOf(env: object): EngineClient {
  const backend = EnvironmentHandle.backendOf(env)
  return ((backend.local ?? backend) as LocalBackend).client
}

export const localDatabaseOf = (database: object): LocalDatabase =>
  DatabaseHandle.openDatabaseOf(database).backend as LocalDatabase

/** When a record of a database with `expiry` expires, in milliseconds since 1970, or 0 if it never does. */
export const expiryOf = (database: object, key: unknown, options?: InTxn): Promise<number> =>
  DatabaseHandle.expiryOf(database, key, options)

/** `put`, with such a time in the place of `ttlMs`. */
export const putUntil = (
  database: object,
  key: unknown,
  value: unknown,
  options: PutOptions,
  time: number,
): Promise<void> => DatabaseHandle.putUntil(database, key, value, options, time)
