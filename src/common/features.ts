import { ClowderError } from './errors.js'
import { quote } from './printable.js'
import { VERSION } from './version.js'

/**
 * What this release can store beyond format 1. The names are written to disk and sent to other sites, so none may ever
 * change its meaning. Their order matters only in shared memory, where each is a bit of one word.
 */
export const FEATURES = [
  'indexes',
  'expiry',
  'sequences',
  'changeFeed',
  'compaction',
  'sessions',
  'membership',
] as const

export type Feature = (typeof FEATURES)[number]

export const featureBit = (feature: Feature): number => 1 << FEATURES.indexOf(feature)

export const featuresIn = (bits: number): Feature[] => FEATURES.filter((feature) => bits & featureBit(feature))

/** Ignores the names that this release does not know. */
export const featureBits = (names: readonly string[]): number =>
  FEATURES.reduce((bits, feature) => (names.includes(feature) ? bits | featureBit(feature) : bits), 0)

export const isNameList = (value: unknown): value is string[] =>
  Array.isArray(value) && value.every((name) => typeof name === 'string')

/** Throws DB_VERSION_MISMATCH, naming each feature that `subject` needs and this release lacks. */
export function checkFeatures(subject: string, names: readonly string[]): void {
  const unknown = names.filter((name) => !(FEATURES as readonly string[]).includes(name))
  if (unknown.length === 0) return
  const list = `${unknown.length === 1 ? 'feature' : 'features'} ${unknown.map((name) => quote(name)).join(', ')}`
  throw new ClowderError(
    'DB_VERSION_MISMATCH',
    `${subject} needs the ${list}, which clowderdb ${VERSION} lacks. Use a newer clowderdb.`,
  )
}
