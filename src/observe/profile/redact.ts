import { numbering } from '../../common/lists.js'
import { findingsOf } from './findings/index.js'
import type { Profile } from '../../api/types/profile.js'

/** A copy with each key replaced by its rank, so that equal keys stay equal and nothing of them can be guessed. */
export function redactProfile(profile: Profile): Profile {
  const rankOf = numbering<string>()
  const hide = (name: string, value: unknown) =>
    name === 'key' && value !== null ? { redacted: rankOf(JSON.stringify(value)) } : value
  for (const { key } of profile.objects) hide('key', key)
  const redacted = JSON.parse(JSON.stringify(profile, hide)) as Profile
  return { ...redacted, findings: findingsOf(redacted) }
}
