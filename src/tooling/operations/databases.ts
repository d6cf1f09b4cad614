import { SEQUENCES, type Descriptor } from '../../storage/records/descriptor.js'
import { EnvironmentHandle } from '../../api/environment.js'
import { noSuchDatabase } from '../../engine/catalog.js'
import type { Database } from '../../api/types/index.js'
import { settingsOf, type Settings } from '../formats/header.js'
import type { Job } from './job.js'

export async function findDescriptor({ context }: Job, name: string): Promise<Descriptor | undefined> {
  return name === SEQUENCES ? undefined : context.membership.ask('transaction', 'openDatabase', name, undefined, 0)
}

/** The database with this name or, with no name, all of them. */
export async function descriptorsOf(job: Job, name: string | undefined): Promise<Descriptor[]> {
  const names = name === undefined ? await job.env.listDatabases() : [name]
  const descriptors = await Promise.all(names.map((each) => findDescriptor(job, each)))
  if (name !== undefined && !descriptors[0]) throw noSuchDatabase(name)
  return descriptors.filter((descriptor) => descriptor !== undefined)
}

export const decodedHandle = ({ env }: Job, descriptor: Descriptor): Database<unknown, unknown> =>
  EnvironmentHandle.databaseOf(env, descriptor, false)

/** Its keys and values are the stored bytes, whatever the encodings. Record numbers stay numbers. */
export const rawHandle = ({ env }: Job, descriptor: Descriptor): Database<unknown, unknown> =>
  EnvironmentHandle.databaseOf(env, descriptor, false, true)

/** Those of the descriptor, and those that can change. */
export async function allSettingsOf(job: Job, descriptor: Descriptor): Promise<Settings> {
  const indexes = await decodedHandle(job, descriptor).listIndexes()
  const changeFeed = await EnvironmentHandle.backendOf(job.env).feeds.isOn(descriptor)
  return {
    ...settingsOf(descriptor),
    ...(Object.keys(indexes).length > 0 && { indexes }),
    ...(changeFeed && { changeFeed }),
  }
}

/** Converts text to bytes where the encoding needs bytes. */
export const forEncoding = (encoding: string, value: unknown): unknown =>
  encoding === 'binary' && typeof value === 'string' && value.isWellFormed() ? Buffer.from(value) : value
