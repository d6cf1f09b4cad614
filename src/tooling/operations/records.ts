import { isUtf8 } from 'node:buffer'
import type { Descriptor } from '../../storage/records/descriptor.js'
import { MAX_VALUE_BYTES } from '../../api/record-codec.js'
import { errorToData, invalid } from '../../common/errors.js'
import { printable, quote } from '../../common/printable.js'
import { dataFileName } from '../../regions/buffer/file-id.js'
import { is, optionsChecker } from '../../common/options/options.js'
import { decodedHandle, descriptorsOf, findDescriptor, forEncoding, allSettingsOf } from './databases.js'
import { isNumbered, type Settings } from '../formats/header.js'
import { parseTaggedJson, toTaggedJson } from '../formats/tagged-json.js'
import type { Transaction } from '../../api/types/index.js'
import type { Job } from './job.js'
import { Output } from './output.js'

export interface RecordArgs {
  name: string
  key: string
  /** Otherwise the key is the text itself, or a record number. */
  isKeyJson?: boolean
  isValueJson?: boolean
}
type GetArgs = RecordArgs & { forTerminal?: boolean }
type PutArgs = RecordArgs & { noOverwrite?: boolean }
type RangeArgs = { name: string; prefix?: string; isKeyJson?: boolean }
type CountArgs = RangeArgs & { index?: string }
type KeysArgs = CountArgs & { limit?: number; isJson?: boolean }
type DeleteArgs = RangeArgs & { key?: string }

const RECORD_RULES = { name: is.string, key: is.string, isKeyJson: is.boolean, isValueJson: is.boolean }
const checkGet = optionsChecker<GetArgs>('get', { ...RECORD_RULES, forTerminal: is.boolean }, ['name', 'key'])
const checkPut = optionsChecker<PutArgs>('put', { ...RECORD_RULES, noOverwrite: is.boolean }, ['name', 'key'])
const checkName = optionsChecker<{ name?: string }>('databases', { name: is.string })
const RANGE_RULES = { name: is.string, prefix: is.string, isKeyJson: is.boolean }
const checkKeys = optionsChecker<KeysArgs>(
  'keys',
  { ...RANGE_RULES, index: is.string, limit: is.count, isJson: is.boolean },
  ['name'],
)
const checkCount = optionsChecker<CountArgs>('count', { ...RANGE_RULES, index: is.string }, ['name'])
const checkDelete = optionsChecker<DeleteArgs>('delete', { ...RANGE_RULES, key: is.string }, ['name'])

/** `hasTypedKeys` tells the command that a key which was not found may have been meant as JSON. */
type Counted = { count: number; hasTypedKeys: boolean }

const hasTypedKeys = ({ keyEncoding, type }: Descriptor): boolean => keyEncoding === 'ordered' && !isNumbered(type)

/** Writes the value: text and bytes as they are, unless a terminal would get them, and anything else as JSON. */
export async function get(job: Job, given: GetArgs): Promise<{ isFound: boolean; hasTypedKeys: boolean }> {
  const args = checkGet(given)
  const [descriptor] = await descriptorsOf(job, args.name)
  const value = await decodedHandle(job, descriptor).get(keyOf(args, descriptor))
  if (Buffer.isBuffer(value) && !args.isValueJson && !args.forTerminal) await job.write(value)
  else if (value !== undefined) await job.write(Buffer.from(`${valueText(value, args)}\n`))
  return { isFound: value !== undefined, hasTypedKeys: hasTypedKeys(descriptor) }
}

/** The value is the job's input. A missing database is created, as `openDatabase` would. */
export async function put(job: Job, given: PutArgs): Promise<void> {
  const args = checkPut(given)
  const bytes = await readAll(job)
  const existing = await findDescriptor(job, args.name)
  const key = keyOf(args, existing)
  const value = valueOf(bytes, args, existing)
  const database = await job.env.openDatabase(args.name)
  const options = { name: 'clowder put', signal: job.signal }
  await job.env.transaction((txn) => database.put(key, value, { txn, noOverwrite: args.noOverwrite }), options)
}

/** Deletes one key, or every record with a prefix. */
export async function remove(job: Job, given: DeleteArgs): Promise<Counted> {
  const { key, ...args } = checkDelete(given)
  if ((key === undefined) === (args.prefix === undefined)) throw invalid('delete takes either a key or --prefix')
  // An unset shell variable must not empty the database.
  if (args.prefix === '') throw invalid('the prefix is empty, and would match every key')
  const [descriptor] = await descriptorsOf(job, args.name)
  const database = decodedHandle(job, descriptor)
  const work = async (txn: Transaction): Promise<number> =>
    key === undefined
      ? database.deleteRange({ prefix: prefixOf(args, descriptor), txn })
      : Number(await database.delete(keyOf({ ...args, key }, descriptor), { txn }))
  const count = await job.env.transaction(work, { name: 'clowder delete', signal: job.signal })
  return { count, hasTypedKeys: hasTypedKeys(descriptor) }
}

export async function count(job: Job, given: CountArgs): Promise<Counted> {
  const args = checkCount(given)
  const [descriptor] = await descriptorsOf(job, args.name)
  const prefix = prefixOf(args, descriptor)
  const database = decodedHandle(job, descriptor)
  const source = args.index === undefined ? database : database.index<unknown>(args.index)
  const work = (txn: Transaction): Promise<number> => source.count({ prefix, txn })
  const options = { name: 'clowder count', isolation: 'snapshot', signal: job.signal } as const
  return {
    count: await job.env.transaction(work, options),
    hasTypedKeys: source !== database || hasTypedKeys(descriptor),
  }
}

export async function databases(
  job: Job,
  args: { name?: string },
): Promise<Array<Settings & { name: string; file: string }>> {
  const describe = async (descriptor: Descriptor) => ({
    name: descriptor.name,
    ...(await allSettingsOf(job, descriptor)),
    file: dataFileName(descriptor.fileId),
  })
  return Promise.all((await descriptorsOf(job, checkName(args).name)).map(describe))
}

/** Writes each key once. */
export async function keys(job: Job, given: KeysArgs): Promise<Counted> {
  const { limit = Infinity, isJson, ...args } = checkKeys(given)
  const [descriptor] = await descriptorsOf(job, args.name)
  if (args.index !== undefined) return indexEntries(job, descriptor, args.index, given)
  const output = new Output(job)
  let count = 0
  let last
  for await (const key of decodedHandle(job, descriptor).keys({ prefix: prefixOf(args, descriptor) })) {
    const json = toTaggedJson(key)
    if (json === last) continue
    if (count === limit) break
    count++
    last = json
    output.line(isJson ? json : (plainText(key) ?? json))
    if (output.isFull) await output.flush()
  }
  await output.flush()
  return { count, hasTypedKeys: hasTypedKeys(descriptor) }
}

/** Writes each entry's index key and primary key. */
async function indexEntries(job: Job, descriptor: Descriptor, name: string, args: KeysArgs): Promise<Counted> {
  const output = new Output(job)
  const index = decodedHandle(job, descriptor).index<unknown>(name)
  const shown = (key: unknown): string => plainText(key) ?? toTaggedJson(key)
  let count = 0
  for await (const { indexKey, key } of index.range({ prefix: prefixOf(args, descriptor), limit: args.limit })) {
    count++
    output.line(args.isJson ? toTaggedJson({ indexKey, key }) : `${shown(indexKey)}\t${shown(key)}`)
    if (output.isFull) await output.flush()
  }
  await output.flush()
  return { count, hasTypedKeys: true }
}

/** The text of a string, or of bytes that are UTF-8, if it is fit to show as it is. */
function plainText(value: unknown): string | undefined {
  const text = Buffer.isBuffer(value) && isUtf8(value) ? value.toString() : value
  return typeof text === 'string' && printable(text) === text ? text : undefined
}

function valueText(value: unknown, { isValueJson, forTerminal }: GetArgs): string {
  if (isValueJson) return toTaggedJson(value)
  return typeof value === 'string' && !forTerminal ? value : (plainText(value) ?? toTaggedJson(value))
}

function keyOf({ key, isKeyJson }: RecordArgs, descriptor: Descriptor | undefined): unknown {
  if (descriptor && isNumbered(descriptor.type)) {
    if (!/^\d{1,15}$/.test(key)) throw invalid(`the keys of ${quote(descriptor.name)} are numbers, not ${quote(key)}`)
    return Number(key)
  }
  return forEncoding(descriptor?.keyEncoding ?? '', isKeyJson ? parseJson('key', key) : key)
}

function prefixOf({ prefix, isKeyJson, index }: CountArgs, descriptor: Descriptor): unknown {
  const keyEncoding = index === undefined ? descriptor.keyEncoding : 'ordered'
  return prefix === undefined ? undefined : forEncoding(keyEncoding, isKeyJson ? parseJson('prefix', prefix) : prefix)
}

function valueOf(bytes: Buffer, { isValueJson }: RecordArgs, descriptor: Descriptor | undefined): unknown {
  const encoding = descriptor?.valueEncoding ?? 'msgpack'
  if (!isValueJson && (encoding === 'binary' || (encoding === 'msgpack' && !isUtf8(bytes)))) return bytes
  if (!isUtf8(bytes)) throw invalid('the value is not UTF-8')
  return isValueJson ? forEncoding(encoding, parseJson('value', bytes.toString().trim())) : bytes.toString()
}

function parseJson(role: string, text: string): unknown {
  try {
    return parseTaggedJson(text)
  } catch (error) {
    throw invalid(`the ${role}: ${errorToData(error).detail}`)
  }
}

async function readAll(job: Job): Promise<Buffer> {
  const pieces = []
  for (let piece, bytes = 0; (piece = await job.read()); pieces.push(piece)) {
    if ((bytes += piece.length) > MAX_VALUE_BYTES) throw invalid(`the value has more than ${MAX_VALUE_BYTES} bytes`)
  }
  return Buffer.concat(pieces)
}
