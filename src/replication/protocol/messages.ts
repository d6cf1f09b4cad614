import type { History } from './history.js'
import type { MemberList, Stamp } from './members.js'

/**
 * Every kind of message: its code on the wire, its numbers in order, and what `rec` holds.
 * All of them also carry the sender's generation. Under the base API none names a site, since each may
 * number the others its own way.
 */
export const LAYOUTS = {
  /** "I am here; who is master?" `bytes` is the application's cdata. */
  hello: { code: 1, fields: ['incarnation'], body: 'bytes' },
  /** A master introduces itself. `answers` is the nonce of the call that it answers, or 0. */
  announce: { code: 2, fields: ['answers', 'end', 'acknowledged'], body: 'history' },
  /** `needed` is the oldest position that some site still lacks. */
  heartbeat: { code: 3, fields: ['token', 'end', 'acknowledged', 'needed'], body: 'none' },
  /** New records. `permanent` is the position of the last commit or prepare among them, or 0. */
  log: { code: 4, fields: ['token', 'position', 'permanent', 'acknowledged'], body: 'bytes' },
  /** The client needs log from `needs` on, and the versions of records that were current at `oldestVisible`. */
  ack: { code: 5, fields: ['token', 'durable', 'needs', 'oldestVisible'], body: 'none' },
  /** "Your generation is over." */
  stale: { code: 6, fields: [], body: 'none' },

  logRequest: { code: 7, fields: ['token', 'from', 'to'], body: 'none' },
  /** Records that were asked for. Any site that has them may answer. */
  fill: { code: 8, fields: ['token', 'position', 'permanent'], body: 'bytes' },
  logGone: { code: 9, fields: ['token', 'from'], body: 'none' },

  /** The receiver picks `copy`; the source picks `stream` each time it starts reading. Pieces count from 0. */
  copyRequest: { code: 10, fields: ['copy', 'stream', 'from', 'to'], body: 'none' },
  copyPiece: { code: 11, fields: ['copy', 'stream', 'index'], body: 'bytes' },
  copyEnd: { code: 12, fields: ['copy', 'stream', 'index', 'end'], body: 'history' },
  copyLost: { code: 13, fields: ['copy'], body: 'none' },

  /** "I see no master." */
  call: { code: 14, fields: ['nonce', 'priority', 'tipGeneration', 'tipEnd'], body: 'none' },
  /** Raft's pre-vote: "would you vote for me?" It changes nothing at the receiver. */
  poll: { code: 15, fields: ['ballot', 'tipGeneration', 'tipEnd'], body: 'stamp' },
  pollGrant: { code: 16, fields: ['ballot'], body: 'none' },
  voteRequest: { code: 17, fields: ['ballot', 'tipGeneration', 'tipEnd'], body: 'stamp' },
  vote: { code: 18, fields: ['ballot'], body: 'none' },
  elected: { code: 19, fields: [], body: 'none' },
  /** A site that can never win offers its better log to one that can. */
  offer: { code: 20, fields: ['end'], body: 'history' },

  /** With an `end` of 0 the master is about to step down. Otherwise it has, and its log ends there. */
  handOver: { code: 21, fields: ['token', 'successor', 'end', 'acknowledged'], body: 'none' },
  /** "Remove me from this version of the list of members." */
  leave: { code: 22, fields: ['version'], body: 'none' },
} as const

type Layouts = typeof LAYOUTS
export type MessageType = keyof Layouts | 'siteInfo' | 'copyBasis'

/** What a site says about itself. It has no code of its own; `wire.ts` says how it travels. */
export interface SiteInfo {
  /** A question is answered. A notice is answered only by a site whose list of members differs. */
  purpose: 'notice' | 'question' | 'answer' | 'presence'
  features: readonly string[]
  /** The rest is sent only under the manager. The ids that `join` was given, in ascending order. */
  members?: readonly number[]
  /** Of the stored list of members. */
  stamp?: Stamp
  /** That list, except in a `presence`. */
  list?: MemberList
  priority?: number
  /** Where a site that does not list this one can answer it. */
  address?: string
  /** From a master: that it takes writes, and that its list is settled. */
  isServing?: boolean
  isSettled?: boolean
}

/** Goes ahead of the first `copyRequest`, and says what the copy may leave out if it is of the log with this token. */
export interface CopyBasis {
  copy: number
  token: number
  bytes: Uint8Array
}

interface Bodies {
  none: unknown
  bytes: { bytes: Uint8Array }
  history: { history: History }
  /** Of the sender's stored list of members, if it has one. */
  stamp: { stamp?: Stamp | undefined }
}

/** A message before the sender has stamped it with its generation. */
export type Draft<T extends MessageType = MessageType> = T extends keyof Layouts
  ? { type: T } & Record<Layouts[T]['fields'][number], number> & Bodies[Layouts[T]['body']]
  : T extends 'siteInfo'
    ? { type: T } & SiteInfo
    : { type: 'copyBasis' } & CopyBasis

export type Message<T extends MessageType = MessageType> = Draft<T> & { generation: number }

export const EID_BROADCAST = -1
export const EID_INVALID = -2

/** Records and pages travel in runs of about this size. One larger record travels alone. */
export const CHUNK_BYTES = 256 * 1024
/** No message is larger: the largest log record is half of this. */
export const MAX_BODY_BYTES = 1024 * 1024
/** How much may be asked for at once, so that an answer has a bound. */
export const WINDOW_CHUNKS = 8
/** A position past every log. */
export const NOWHERE = Number.MAX_SAFE_INTEGER
