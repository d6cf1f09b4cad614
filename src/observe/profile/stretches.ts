import { cached } from '../../common/lists.js'
import type { HoldPart } from '../../api/types/profile.js'
import { Bound, Doing, StretchRecord } from '../recorder/recorder-layout.js'
import type { ShelfCopy } from '../recorder/shelf.js'
import { readEach } from './record-reader.js'
import type { Stack, Stretch } from './recording.js'

const PARTS: Record<Doing, HoldPart> = {
  [Doing.Unknown]: 'unknown',
  [Doing.Call]: 'database',
  [Doing.Await]: 'await',
  [Doing.Work]: 'work',
  [Doing.EventLoop]: 'eventLoop',
  [Doing.BlockedAfterAwait]: 'eventLoop',
  [Doing.Elsewhere]: 'otherProcess',
  [Doing.Commit]: 'commit',
  [Doing.Recording]: 'recording',
}

/** If this share of the awaits at one place end with a blocked thread, it is the code after them that blocks it. */
const REGULAR_SHARE = 0.8
const FEWEST_REGULAR = 3

export function decodeStretches(shelf: ShelfCopy, stackOf: (number: number) => Stack): Stretch[] {
  const places = new Map<string, { awaits: number; blocked: Stretch[] }>()
  const stretches = readEach(shelf, ({ words, doubles, at }) => {
    const doing: Doing = words[at + StretchRecord.Doing]
    const stretch: Stretch = {
      rootId: doubles[(at + StretchRecord.RootId) >> 1],
      part: PARTS[doing],
      startMs: doubles[(at + StretchRecord.StartMs) >> 1],
      endMs: doubles[(at + StretchRecord.EndMs) >> 1],
      preemptedMs: doubles[(at + StretchRecord.PreemptedMs) >> 1],
      from: stackOf(words[at + StretchRecord.From]),
      to: stackOf(words[at + StretchRecord.To]),
      isOpen: words[at + StretchRecord.To] === Bound.StillOpen,
      isLast: words[at + StretchRecord.To] === Bound.End,
    }
    if (doing !== Doing.Await && doing !== Doing.BlockedAfterAwait) return stretch
    const key = `${words[at + StretchRecord.Row]} ${words[at + StretchRecord.Path]}`
    const place = cached(places, key, () => ({ awaits: 0, blocked: [] }))
    if (doing === Doing.Await) place.awaits++
    else place.blocked.push(stretch)
    return stretch
  })
  for (const { awaits, blocked } of places.values()) {
    if (blocked.length < Math.max(FEWEST_REGULAR, awaits * REGULAR_SHARE)) continue
    for (const stretch of blocked) stretch.part = 'work'
  }
  return stretches.filter((stretch) => stretch !== undefined)
}
