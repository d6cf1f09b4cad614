import type { Descriptor } from '../../storage/records/descriptor.js'
import { Bytes } from '../../common/bytes.js'
import { codeOf, errorToData, invalid } from '../../common/errors.js'
import { MAX_PAGE_BYTES } from '../../common/options/limits.js'
import { quote } from '../../common/printable.js'
import { keyCodecs, valueCodecs, type Codec } from '../../common/codecs/index.js'
import { putUntil } from '../../api/internals.js'
import type { Database, PutOptions } from '../../api/types/index.js'
import { decodedHandle, forEncoding, rawHandle } from './databases.js'
import { isNumbered, type Settings } from '../formats/header.js'
import type { LoadedRecord } from '../formats/parser.js'
import type { Job } from './job.js'
import { keyBytesOf, maxKeyBytesOf, pageSizeFor } from './page-size.js'

/** The settings that decide what records mean. The others only shape the file, and an existing one keeps its own. */
const MEANINGFUL = ['type', 'duplicates', 'recordLength', 'keyEncoding', 'valueEncoding', 'expiry'] as const

/** A database that records are being loaded into. It refuses bytes that its encodings could not decode. */
export class LoadTarget {
  readonly descriptor: Descriptor
  readonly #database: Database<unknown, unknown>
  /** Whether this load created it. */
  readonly isNew: boolean
  readonly #isRaw: boolean
  readonly #encodedKey = new Bytes()
  readonly #job: Job
  readonly #newIndexes: string[] = []
  #hasWritten = false

  constructor(job: Job, descriptor: Descriptor, isRaw: boolean, isNew: boolean) {
    this.descriptor = descriptor
    this.isNew = isNew
    this.#database = isRaw ? rawHandle(job, descriptor) : decodedHandle(job, descriptor)
    this.#isRaw = isRaw
    this.#job = job
  }

  /** For each section of the input that names this database. */
  prepare(settings: Settings): Promise<void> {
    this.#checkAgreement(settings)
    return this.#addIndexes(settings)
  }

  /** A setting that the input leaves out agrees with any. */
  #checkAgreement(settings: Settings): void {
    const { descriptor } = this
    for (const name of MEANINGFUL) {
      if (settings[name] === undefined || settings[name] === (descriptor[name] ?? false)) continue
      throw invalid(
        `${quote(descriptor.name)} exists with ${name} ${descriptor[name] ?? 'unset'}, and the input is for ` +
          `${settings[name]}. Load it under another name, or change the setting with -t or -c`,
      )
    }
  }

  /**
   * Creates those that are missing. A build waits for the database's writers, so it must come before this load is one.
   */
  async #addIndexes({ indexes = {} }: Settings): Promise<void> {
    const { name } = this.descriptor
    if (Object.keys(indexes).length === 0) return
    const existing = await this.#database.listIndexes()
    const missing = Object.keys(indexes).filter((index) => !Object.hasOwn(existing, index))
    if (missing.length > 0 && this.#hasWritten) {
      throw invalid(
        `the index ${quote(missing[0])} comes after records of ${quote(name)}. Move it before the first of them`,
      )
    }
    if (!this.isNew) this.#newIndexes.push(...missing)
    await this.#job.env.openDatabase(name, { create: false, indexes })
  }

  async dropNewIndexes(): Promise<void> {
    await Promise.allSettled(this.#newIndexes.map((index) => this.#database.dropIndex(index)))
  }

  /** False if the record was there already, and was left. */
  async put(record: LoadedRecord, options: PutOptions): Promise<boolean> {
    const { name, expiry, duplicates } = this.descriptor
    const { expiresAt = 0 } = record
    const [key, value] = this.#pairOf(record)
    if (expiresAt > 0 && !expiry)
      throw invalid(`the record has an expiry time, and ${quote(name)} was created without expiry`)
    this.#hasWritten = true
    try {
      await putUntil(this.#database, key, value, options, expiresAt)
      return true
    } catch (error) {
      if (codeOf(error) !== 'DB_KEYEXIST') throw error
      if (duplicates || (options.noOverwrite && (await this.#database.has(key, { txn: options.txn })))) return false
      // A conflict in a unique index is a bad line. The exit code for DB_KEYEXIST would say that the rest was loaded.
      throw invalid(errorToData(error).detail)
    }
  }

  /** Throws, naming the flag that helps, if the key is too long for the database's pages. */
  checkKeyFits({ key }: LoadedRecord): void {
    const { descriptor } = this
    const bytes = keyBytesOf(key, descriptor, this.#isRaw)
    const limit = maxKeyBytesOf(descriptor, descriptor.pageSize)
    if (bytes <= limit) return
    const pageSize = pageSizeFor(bytes, descriptor)
    const advice = pageSize
      ? `Load it ${this.isNew ? 'again' : 'under a new name'} with -c db_pagesize=${pageSize}`
      : `Even the largest pages hold only ${maxKeyBytesOf(descriptor, MAX_PAGE_BYTES)}: shorten it, or leave it out`
    throw invalid(
      `the key has ${bytes} bytes, and the limit in ${quote(descriptor.name)}, ` +
        `with pages of ${descriptor.pageSize}, is ${limit}. ${advice}`,
    )
  }

  #pairOf({ key, value }: LoadedRecord): [unknown, unknown] {
    const { keyEncoding, valueEncoding, type } = this.descriptor
    if (!this.#isRaw) {
      const storedKey = isNumbered(type) ? key : forEncoding(keyEncoding, key)
      return [storedKey, forEncoding(valueEncoding, value)]
    }
    if (isNumbered(type) !== (typeof key === 'number')) {
      throw invalid(`${quote(this.descriptor.name)} is a ${type} database. Say so with -t ${type}`)
    }
    if (!isNumbered(type) && keyEncoding !== 'binary') this.#check('key', keyCodecs[keyEncoding], key as Buffer)
    if (valueEncoding !== 'binary') this.#check('value', valueCodecs[valueEncoding], value as Buffer)
    return [key, value]
  }

  #check(role: 'key' | 'value', codec: Codec, bytes: Buffer): void {
    const encoding = this.descriptor[`${role}Encoding`]
    if (this.#isReadable(codec, bytes, role === 'key' || encoding === 'utf8')) return
    throw invalid(
      `the ${role} is not in the '${encoding}' encoding of ${quote(this.descriptor.name)}. ` +
        "Load bytes into a database with 'binary' encodings, or decoded records with --jsonl",
    )
  }

  /** A key must be exactly what its encoding would write, or no lookup could find it. */
  #isReadable(codec: Codec, bytes: Buffer, mustBeExact: boolean): boolean {
    const encoded = this.#encodedKey
    try {
      const decoded = codec.decode(bytes, 0, bytes.length)
      if (!mustBeExact) return decoded !== undefined
      encoded.length = 0
      codec.encode(decoded, encoded)
      return bytes.equals(encoded.content())
    } catch {
      return false
    }
  }
}
