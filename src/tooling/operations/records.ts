import { isUtf8 } from 'node:buffer'
import type { Descriptor } from '../../storage/records/descriptor.js'
import { MAX_VALUE_BYTES } from '../../api/record-codec.js'
import { errorToData, invalid } from '../../common/errors.js'
import { printable, quote } from '../../common/printable.js'
import { dataFileName } from '../../regions/buffer/file-id.js'
import { is, optionsChecker } from '../../common/options/options.js'
import { decodedHandle, descriptorsOf, findDescriptor, forEncoding } from './databases.js'
import { isNumbered, settingsOf, type Settings } from '../formats/header.js'
import { parseTaggedJson, toTaggedJson } from '../formats/tagged-json.js'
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
type KeysArgs = { name: string; limit?: number; isJson?: boolean }

const RECORD_RULES = { name: is.string, key: is.string, isKeyJson: is.boolean, isValueJson: is.boolean }
const checkGet = optionsChecker<GetArgs>('get', { ...RECORD_RULES, forTerminal: is.boolean }, ['name', 'key'])
const checkPut = optionsChecker<PutArgs>('put', { ...RECORD_RULES, noOverwrite: is.boolean }, ['name', 'key'])
const checkName = optionsChecker<{ name?: string }>('databases', { name: is.string })
const checkKeys = optionsChecker<KeysArgs>('keys', { name: is.string, limit: is.count, isJson: is.boolean }, ['name'])

/** Writes the value: text and bytes as they are, unless a terminal would get them, and anything else as JSON. */
export async function get(job: Job, given: GetArgs): Promise<{ isFound: boolean; hasTypedKeys: boolean }> {
  const args = checkGet(given)
  const [descriptor] = await descriptorsOf(job, args.name)
  const value = await decodedHandle(job, descriptor).get(keyOf(args, descriptor))
  if (Buffer.isBuffer(value) && !args.isValueJson && !args.forTerminal) await job.write(value)
  else if (value !== undefined) await job.write(Buffer.from(`${valueText(value, args)}\n`))
  const hasTypedKeys = descriptor.keyEncoding === 'ordered' && !isNumbered(descriptor.type)
  return { isFound: value !== undefined, hasTypedKeys }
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

export async function databases(
  job: Job,
  args: { name?: string },
): Promise<Array<Settings & { name: string; file: string }>> {
  return (await descriptorsOf(job, checkName(args).name)).map((descriptor) => ({
    name: descriptor.name,
    ...settingsOf(descriptor),
    file: dataFileName(descriptor.fileId),
  }))
}

/** Writes each key once. */
export async function keys(job: Job, given: KeysArgs): Promise<void> {
  const { name, limit = Infinity, isJson } = checkKeys(given)
  const [descriptor] = await descriptorsOf(job, name)
  const output = new Output(job)
  let count = 0
  let last
  for await (const { key } of decodedHandle(job, descriptor).range()) {
    const json = toTaggedJson(key)
    if (json === last) continue
    if (count++ === limit) break
    last = json
    output.line(isJson ? json : (plainText(key) ?? json))
    if (output.isFull) await output.flush()
  }
  await output.flush()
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
