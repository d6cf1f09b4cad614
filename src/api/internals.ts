// For the package's own tools and adapters, which need more than the public interface and run beside the engine.
import { DatabaseHandle } from './database.js'
import { EnvironmentHandle } from './environment.js'
import type { LocalBackend } from './local/backend.js'
import type { LocalDatabase } from './local/database.js'
import type { EngineClient } from './local/engine-client.js'

export const engineClientOf = (env: object): EngineClient => (EnvironmentHandle.backendOf(env) as LocalBackend).client

export const localDatabaseOf = (database: object): LocalDatabase =>
  DatabaseHandle.openDatabaseOf(database).backend as LocalDatabase
