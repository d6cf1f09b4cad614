import { invalid } from '../common/errors.js'
import {
  checkIndexDefinition,
  checkIndexName,
  isKeyPath,
  isSameDefinition,
  pathsOf,
} from '../common/options/index-definition.js'
import { quote } from '../common/printable.js'
import { noSuchIndex } from '../storage/indexes/secondary-index.js'
import { canBeIndexed, differentIndex, type Descriptor, type IndexDescriptor } from '../storage/records/descriptor.js'
import type { OpenDatabase } from './open-database.js'
import type { DatabaseOptions, IndexDefinition } from './types/index.js'

/** As much of a database as decides which indexes it can have. */
type Shape = Pick<Descriptor, 'name'> & DatabaseOptions

export function checkIndexable(database: Shape): void {
  if (canBeIndexed(database)) return
  throw invalid(
    `${quote(database.name)} cannot have indexes: they are for btree, hash and recno databases without duplicates or renumber`,
  )
}

/** Returns the definition as it is stored. */
export function checkIndexFor(database: Shape, name: string, given: unknown): IndexDefinition {
  const { valueEncoding = 'msgpack' } = database
  checkIndexable(database)
  const definition = checkIndexDefinition(name, given)
  const path = pathsOf(definition).find((each) => !isKeyPath(each))
  if (path === undefined || valueEncoding === 'msgpack' || valueEncoding === 'json') return definition
  throw invalid(
    `the index ${quote(name)} needs the field ${quote(path)}, and the '${valueEncoding}' values of ` +
      `${quote(database.name)} have no fields. Use the value encoding 'msgpack' or 'json', or index '$key'.`,
  )
}

export const checkIndexesFor = (
  database: Shape,
  indexes: DatabaseOptions['indexes'] = {},
): Array<[string, IndexDefinition]> =>
  Object.entries(indexes).map(([name, given]) => [name, checkIndexFor(database, name, given)])

const definitionsOf = (indexes: IndexDescriptor[]): Record<string, IndexDefinition> =>
  Object.fromEntries(indexes.map(({ name, index }) => [name, index.definition]))

export async function listIndexes({ backend, scope }: OpenDatabase): Promise<Record<string, IndexDefinition>> {
  scope.checkOpen()
  return definitionsOf(await scope.track(backend.listIndexes()))
}

export function listIndexesSync({ backend, scope }: OpenDatabase): Record<string, IndexDefinition> {
  scope.checkOpen()
  return definitionsOf(backend.listIndexesSync())
}

function checkCreation(database: OpenDatabase, name: string, given: unknown): IndexDefinition {
  database.scope.checkOpen()
  const definition = checkIndexFor(database.descriptor, name, given)
  database.checkWritable(undefined)
  return definition
}

export async function createIndex(database: OpenDatabase, name: string, given: unknown): Promise<void> {
  const definition = checkCreation(database, name, given)
  return database.scope.track(database.backend.createIndex(name, definition))
}

export function createIndexSync(database: OpenDatabase, name: string, given: unknown): void {
  const definition = checkCreation(database, name, given)
  database.backend.createIndexSync(name, definition)
}

function checkDrop(database: OpenDatabase, name: string): void {
  database.scope.checkOpen()
  checkIndexName(name)
  database.checkWritable(undefined)
}

function indexNamed({ descriptor }: OpenDatabase, name: string, indexes: IndexDescriptor[]): IndexDescriptor {
  const index = indexes.find((each) => each.name === name)
  if (!index) throw noSuchIndex(descriptor.name, name)
  return index
}

export async function dropIndex(database: OpenDatabase, name: string): Promise<void> {
  checkDrop(database, name)
  const drop = async (): Promise<void> => {
    const index = indexNamed(database, name, await database.backend.listIndexes())
    return database.backend.dropIndex(index)
  }
  return database.scope.track(drop())
}

export function dropIndexSync(database: OpenDatabase, name: string): void {
  checkDrop(database, name)
  const index = indexNamed(database, name, database.backend.listIndexesSync())
  database.backend.dropIndexSync(index)
}

/**
 * For `openDatabase`. It creates none unless all that exist agree. A handle that may not write finds a missing one
 * ENOENT.
 */
export async function ensureIndexes(database: OpenDatabase, indexes: DatabaseOptions['indexes']): Promise<void> {
  const { descriptor } = database
  const wanted = checkIndexesFor(descriptor, indexes)
  if (wanted.length === 0) return
  const stored = new Map(Object.entries(await listIndexes(database)))
  for (const [name, definition] of wanted) {
    const other = stored.get(name)
    if (other && !isSameDefinition(other, definition)) throw differentIndex(descriptor.name, name, other)
  }
  for (const [name, definition] of wanted) {
    if (stored.has(name)) continue
    if (database.isReadOnly) throw noSuchIndex(descriptor.name, name)
    await createIndex(database, name, definition)
  }
}
