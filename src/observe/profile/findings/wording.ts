import type { Blocker } from '../../../api/types/profile.js'
import { countOf, objectLabel, prefixLabel, siteLabel } from '../labels.js'

export const capitalise = (text: string): string => text[0].toUpperCase() + text.slice(1)

export const listOf = (items: string[]): string => new Intl.ListFormat('en').format([...new Set(items)].slice(0, 4))

/** What a blocker held. "Mostly" is said only of more than half. */
export function heldLabel({ object, objectMs, objects, prefix, blockedMs }: Blocker): string {
  if (objects === 1) return objectLabel(object)
  if (objectMs > blockedMs / 2) return `mostly ${objectLabel(object)}`
  return prefix ? `mostly ${prefixLabel(prefix)}` : `${countOf(objects, 'key')}, such as ${objectLabel(object)}`
}

/** Where the largest part of a blocker's holds lies. Empty if that is not known. */
export function boundsLabel({ from, to, until }: Blocker['largest']): string {
  const [start, end] = [from, to].map((site) => site && siteLabel(site))
  if (until === 'open') return `${start ? `after ${start}, and ` : ''}still under way when the profile stopped`
  if (start && start === end) return `between two calls at ${start}`
  if (start && (end || until)) return `between ${start} and ${end ?? 'the end of the transaction'}`
  return start ? `after ${start}` : end ? `before ${end}` : ''
}
