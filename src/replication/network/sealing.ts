// A sealed part, little-endian. The header is authenticated and the rest encrypted, by AES-256-GCM.
//    0  i32       sender
//    4  i32       receiver, or EID_BROADCAST
//    8  u8        1 if it starts a frame
//    9  16 bytes  the sender's session: random, and the salt of its key
//   25  12 bytes  the nonce: the part's number in the session as u48, then zeroes
//   37  a run of the frame, then the 16-byte tag
import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto'
import { EID_BROADCAST } from '../protocol/messages.js'
import type { Packet } from '../protocol/wire.js'
import { encodeFrame, FrameReader } from './frames.js'
import { deriveKey } from './network.js'

const CIPHER = 'aes-256-gcm'
const RECEIVER_AT = 4
const FIRST_AT = 8
const SESSION_AT = 9
const NONCE_AT = 25
const NUMBER_BYTES = 6
const HEADER_BYTES = 37
const TAG_BYTES = 16
export const SEAL_BYTES = HEADER_BYTES + TAG_BYTES
const MAX_SESSIONS = 1024

/** Cuts packets into parts that a broker can carry but not read, change or readdress. */
export class Sealer {
  private readonly self: number
  private readonly session = randomBytes(NONCE_AT - SESSION_AT)
  private readonly key: Buffer
  private count = 0

  constructor(self: number, key: Buffer) {
    this.self = self
    this.key = deriveKey(key, this.session)
  }

  seal(to: number, packet: Packet, maxPartBytes: number): Buffer[] {
    const frame = encodeFrame(packet)
    const stride = maxPartBytes - SEAL_BYTES
    const parts: Buffer[] = []
    for (let offset = 0; offset < frame.length; offset += stride) {
      const header = Buffer.alloc(HEADER_BYTES)
      header.writeInt32LE(this.self, 0)
      header.writeInt32LE(to, RECEIVER_AT)
      header[FIRST_AT] = offset === 0 ? 1 : 0
      header.set(this.session, SESSION_AT)
      header.writeUIntLE(++this.count, NONCE_AT, NUMBER_BYTES)
      const cipher = createCipheriv(CIPHER, this.key, header.subarray(NONCE_AT)).setAAD(header)
      const body = cipher.update(frame.subarray(offset, offset + stride))
      parts.push(Buffer.concat([header, body, cipher.final(), cipher.getAuthTag()]))
    }
    return parts
  }
}

interface SenderSession {
  key: Buffer
  count: number
}

/** Puts packets together again. Parts that are forged, repeated or meant for another site are dropped. */
export class Unsealer {
  private readonly self: number
  private readonly key: Buffer
  private readonly sessions = new Map<string, SenderSession>()
  /** The frame under way from each site. */
  private readonly frames = new Map<number, FrameReader>()

  constructor(self: number, key: Buffer) {
    this.self = self
    this.key = key
  }

  /** 'unauthenticated' for a part that was not sealed with the group's key, by another site, for this one. */
  open(part: Buffer): { from: number; packet: Packet } | 'unauthenticated' | undefined {
    if (part.length < SEAL_BYTES) return 'unauthenticated'
    const from = part.readInt32LE(0)
    const to = part.readInt32LE(RECEIVER_AT)
    if (from === this.self || (to !== this.self && to !== EID_BROADCAST)) return 'unauthenticated'
    const name = part.toString('latin1', SESSION_AT, NONCE_AT)
    const session = this.sessions.get(name) ?? {
      key: deriveKey(this.key, part.subarray(SESSION_AT, NONCE_AT)),
      count: 0,
    }
    const count = part.readUIntLE(NONCE_AT, NUMBER_BYTES)
    if (count <= session.count) return undefined
    const bytes = decrypt(session.key, part)
    if (!bytes) return 'unauthenticated'

    const follows = count === session.count + 1
    session.count = count
    this.sessions.set(name, session)
    if (this.sessions.size > MAX_SESSIONS) this.sessions.delete(this.sessions.keys().next().value!)
    const reader = part[FIRST_AT] === 1 ? new FrameReader() : follows ? this.frames.get(from) : undefined
    this.frames.delete(from)
    try {
      const packet = reader?.push(bytes)[0]
      if (packet) return { from, packet }
    } catch {
      return undefined
    }
    if (reader) this.frames.set(from, reader)
    return undefined
  }
}

function decrypt(key: Buffer, part: Buffer): Buffer | undefined {
  const decipher = createDecipheriv(CIPHER, key, part.subarray(NONCE_AT, HEADER_BYTES))
  decipher.setAAD(part.subarray(0, HEADER_BYTES)).setAuthTag(part.subarray(-TAG_BYTES))
  const bytes = decipher.update(part.subarray(HEADER_BYTES, -TAG_BYTES))
  try {
    decipher.final()
  } catch {
    return undefined
  }
  return bytes
}
