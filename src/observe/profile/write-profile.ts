import { constants } from 'node:fs'
import { access, readFile, writeFile } from 'node:fs/promises'
import { dirname, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { ClowderError, codeOf, invalid, messageOf } from '../../common/errors.js'
import { is, optionsChecker } from '../../common/options/options.js'
import type { Profile } from '../../api/types/profile.js'
import { withAllFields } from './older-profiles.js'
import { redactProfile } from './redact.js'

export interface WriteProfileOptions {
  /** Replaces each key with a number. Names of databases and transactions, and call sites, stay. */
  redact?: boolean | undefined
}

const checkOptions = optionsChecker<WriteProfileOptions>('writeProfile', { redact: is.boolean })

type Encoder = (profile: Profile) => Promise<string | Uint8Array>

/** The first ending that matches wins. */
const FORMATS: ReadonlyArray<[ending: string, encode: Encoder]> = [
  ['.trace.json', async (profile) => (await import('./formats/perfetto.js')).toPerfetto(profile)],
  ['.json', (profile) => Promise.resolve(`${JSON.stringify(profile, undefined, 2)}\n`)],
  ['.pb.gz', async (profile) => (await import('./formats/pprof.js')).toPprof(profile)],
  ['.html', async (profile) => (await import('./report/page.js')).toHtml(profile)],
]

const LISTS = ['findings', 'objects', 'blockers', 'deadlocks', 'regions', 'waits', 'charges'] as const
const RECORDS = ['causes', 'cache', 'overTime'] as const

function encoderFor(file: string): Encoder {
  const format = FORMATS.find(([ending]) => file.toLowerCase().endsWith(ending))
  if (format) return format[1]
  throw invalid(`cannot tell a profile format from "${file}". End the name in .html, .json, .trace.json or .pb.gz.`)
}

const cannotWrite = (file: string, cause: unknown): ClowderError =>
  new ClowderError(codeOf(cause) ?? 'EIO', `cannot write the profile to "${file}" (${messageOf(cause)}).`, { cause })

/** Refuses a bad name or folder before any time is spent recording. */
export async function checkProfileFile(file: string): Promise<void> {
  encoderFor(file)
  await access(dirname(resolve(file)), constants.W_OK).catch((error: unknown) => {
    throw cannotWrite(file, error)
  })
}

function checkProfile(profile: Profile | undefined): void {
  const missing = LISTS.find((name) => !Array.isArray(profile?.[name])) ?? RECORDS.find((name) => !profile?.[name])
  if (missing) throw invalid(`this is not a profile: it has no "${missing}". Pass what stopProfile() resolves to.`)
}

/** Reads what `writeProfile` has written as .json. */
export async function readProfile(file: string): Promise<Profile> {
  const text = await readFile(file, 'utf8').catch((cause: unknown) => {
    throw new ClowderError(codeOf(cause) ?? 'EIO', `cannot read the profile "${file}" (${messageOf(cause)}).`, {
      cause,
    })
  })
  try {
    const profile = JSON.parse(text) as Profile
    checkProfile(profile)
    return withAllFields(profile)
  } catch {
    throw invalid(`"${file}" is not a profile in JSON. Write one with clowder profile -o FILE.json.`)
  }
}

/** The ending of `file` chooses the format: .html, .json, .trace.json for Perfetto, or .pb.gz for pprof. */
export async function writeProfile(profile: Profile, file: string | URL, options?: WriteProfileOptions): Promise<void> {
  const path = file instanceof URL ? fileURLToPath(file) : file
  if (typeof path !== 'string') throw invalid('writeProfile needs a file name, such as "profile.html".')
  const { redact } = checkOptions(options)
  const encode = encoderFor(path)
  checkProfile(profile)
  const content = await encode(redact ? redactProfile(withAllFields(profile)) : withAllFields(profile))
  await writeFile(path, content).catch((error: unknown) => {
    throw cannotWrite(path, error)
  })
}
