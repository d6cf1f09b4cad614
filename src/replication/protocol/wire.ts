// A message is two byte strings. `control`, little-endian:
//   0  u32  CRC-32 of the rest of control, then of rec
//   4  u16  magic
//   6  u8   protocol version
//   7  u8   message code
//   8  f64  generation, then the fields of its layout: whole numbers from 0 to 2^53 - 1
// `rec` is empty, opaque bytes, a history (generation, token and start of each term) or a stamp (generation and
// version), as f64.
//
// Release 0.1.0 refuses codes that it does not know, but ignores a piece of a copy that it has not asked for. So a
// `siteInfo` travels as the JSON body of a piece of copy 0, which no site ever asks for. A `copyBasis` is such a
// piece too, with its copy as the stream.
import { crc32 } from 'node:zlib'
import { viewOf } from '../../common/bytes.js'
import { ClowderError, invalid } from '../../common/errors.js'
import { isNameList } from '../../common/features.js'
import { type History, MAX_TERMS, type Term } from './history.js'
import { isMemberList, isStamp, isWhole, type Stamp } from './members.js'
import { LAYOUTS, MAX_BODY_BYTES, type Message, type MessageType, type SiteInfo } from './messages.js'

const MAGIC = 0xc1db
const VERSION = 1
/**
 * Marks data of an environment that requires features. Release 0.1.0 would misread the data, and refuses the version.
 */
const VERSION_WITH_FEATURES = 2
const DATA_TYPES: MessageType[] = ['log', 'fill', 'copyPiece', 'copyEnd']
const SITE_INFO_COPY = 0
const PURPOSES: unknown[] = ['notice', 'question', 'answer', 'presence'] satisfies Array<SiteInfo['purpose']>
const MAGIC_AT = 4
const VERSION_AT = 6
const CODE_AT = 7
const GENERATION_AT = 8
const FIELDS_AT = 16
const NUMBER_BYTES = 8
const TERM_BYTES = 3 * NUMBER_BYTES
const EMPTY = new Uint8Array(0)

export const MAX_CONTROL_BYTES = FIELDS_AT + 4 * NUMBER_BYTES

export interface Packet {
  control: Uint8Array
  rec: Uint8Array
}

const TYPES = new Map<number, keyof typeof LAYOUTS>(
  Object.entries(LAYOUTS).map(([type, { code }]) => [code, type as keyof typeof LAYOUTS]),
)

const damaged = (why: string): ClowderError =>
  invalid(`the replication message is damaged: ${why}. Pass control and rec exactly as send received them.`)

function checksum(control: Uint8Array, rec: Uint8Array): number {
  const head = crc32(control.subarray(MAGIC_AT))
  return rec.length > 0 ? crc32(rec, head) : head
}

export function encodeMessage(message: Message, requiresFeatures = false): Packet {
  if (message.type === 'siteInfo') {
    const { generation } = message
    const bytes = Buffer.from(JSON.stringify({ ...message, type: undefined, generation: undefined }))
    return encodeMessage({ type: 'copyPiece', generation, copy: SITE_INFO_COPY, stream: 0, index: 0, bytes })
  }
  if (message.type === 'copyBasis') {
    const { generation, copy: stream, token: index, bytes } = message
    return encodeMessage({ type: 'copyPiece', generation, copy: SITE_INFO_COPY, stream, index, bytes })
  }
  const { code, fields } = LAYOUTS[message.type]
  const control = Buffer.allocUnsafe(FIELDS_AT + fields.length * NUMBER_BYTES)
  const numbers = message as unknown as Record<string, number>
  control.writeUInt16LE(MAGIC, MAGIC_AT)
  control[VERSION_AT] = requiresFeatures && DATA_TYPES.includes(message.type) ? VERSION_WITH_FEATURES : VERSION
  control[CODE_AT] = code
  control.writeDoubleLE(message.generation, GENERATION_AT)
  fields.forEach((field, index) => control.writeDoubleLE(numbers[field], FIELDS_AT + index * NUMBER_BYTES))
  const rec = encodeBody(message)
  control.writeUInt32LE(checksum(control, rec), 0)
  return { control, rec }
}

function encodeBody(message: Message): Uint8Array {
  if ('bytes' in message) return message.bytes
  if ('history' in message) return encodeHistory(message.history)
  if (!('stamp' in message) || !message.stamp) return EMPTY
  const bytes = Buffer.allocUnsafe(2 * NUMBER_BYTES)
  bytes.writeDoubleLE(message.stamp.version, bytes.writeDoubleLE(message.stamp.generation))
  return bytes
}

/** EINVAL for anything that `encodeMessage` cannot have made. The result may alias `rec`. */
export function decodeMessage({ control, rec }: Packet): Message {
  if (control.length < FIELDS_AT || control.length > MAX_CONTROL_BYTES) throw damaged('control has the wrong length')
  if (rec.length > MAX_BODY_BYTES) throw damaged('rec is too long')
  const view = viewOf(control)
  if (view.getUint16(MAGIC_AT, true) !== MAGIC) throw damaged('it does not come from clowderdb')
  if (view.getUint32(0, true) !== checksum(control, rec)) throw damaged('its checksum does not match')
  const type = TYPES.get(control[CODE_AT])
  const isMarkedData = control[VERSION_AT] === VERSION_WITH_FEATURES && DATA_TYPES.includes(type!)
  if (control[VERSION_AT] !== VERSION && !isMarkedData) {
    const detail = `the other site speaks replication protocol ${control[VERSION_AT]}, this one ${VERSION}`
    throw new ClowderError('DB_VERSION_MISMATCH', `${detail}. Run the same version of clowderdb on every site.`)
  }
  if (type === undefined) throw damaged('its kind is unknown')
  const { fields, body } = LAYOUTS[type]
  if (control.length !== FIELDS_AT + fields.length * NUMBER_BYTES) throw damaged('control has the wrong length')

  const message: Record<string, unknown> = { type, generation: readNumber(view, GENERATION_AT) }
  fields.forEach((field, index) => (message[field] = readNumber(view, FIELDS_AT + index * NUMBER_BYTES)))
  if (body === 'bytes') message.bytes = rec
  else if (body === 'history') message.history = decodeHistory(rec)
  else if (body === 'stamp' && rec.length > 0) message.stamp = decodeStamp(rec)
  else if (rec.length > 0) throw damaged('rec should be empty')
  if (type !== 'copyPiece' || message.copy !== SITE_INFO_COPY) return message as Message
  const { generation, stream, index } = message as Message<'copyPiece'>
  if (stream !== 0) return { type: 'copyBasis', generation, copy: stream, token: index, bytes: rec }
  return { ...decodeSiteInfo(rec), type: 'siteInfo', generation }
}

function decodeStamp(bytes: Uint8Array): Stamp {
  if (bytes.length !== 2 * NUMBER_BYTES) throw damaged('its stamp has the wrong length')
  return { generation: readNumber(viewOf(bytes), 0), version: readNumber(viewOf(bytes), NUMBER_BYTES) }
}

/** A later release may add fields, which are ignored. */
function decodeSiteInfo(bytes: Uint8Array): SiteInfo {
  try {
    const info = JSON.parse(Buffer.from(bytes).toString()) as SiteInfo
    const { purpose, features, members, stamp, list, priority = 0, address = '' } = info
    const hasIds = members === undefined || (Array.isArray(members) && members.every(Number.isSafeInteger))
    const hasList = (stamp === undefined || isStamp(stamp)) && (list === undefined || isMemberList(list))
    const hasPlace = isWhole(priority) && typeof address === 'string'
    if (PURPOSES.includes(purpose) && isNameList(features) && hasIds && hasList && hasPlace) return info
  } catch {
    // The error below covers text that is not JSON too.
  }
  throw damaged('its description of the site is malformed')
}

function readNumber(view: DataView, offset: number): number {
  const value = view.getFloat64(offset, true)
  if (!Number.isSafeInteger(value) || value < 0) throw damaged('a number is out of range')
  return value
}

function encodeHistory(history: History): Uint8Array {
  const bytes = Buffer.allocUnsafe(history.length * TERM_BYTES)
  let offset = 0
  for (const { generation, token, start } of history) {
    for (const value of [generation, token, start]) offset = bytes.writeDoubleLE(value, offset)
  }
  return bytes
}

function decodeHistory(bytes: Uint8Array): History {
  const count = bytes.length / TERM_BYTES
  if (!Number.isInteger(count) || count < 1 || count > MAX_TERMS) throw damaged('its history has the wrong length')
  const view = viewOf(bytes)
  const history: Term[] = []
  for (let offset = 0; offset < bytes.length; offset += TERM_BYTES) {
    const [generation, token, start] = [0, 1, 2].map((index) => readNumber(view, offset + index * NUMBER_BYTES))
    const before = history.at(-1)
    if (before && (generation <= before.generation || start < before.start)) throw damaged('its history is unordered')
    history.push({ generation, token, start })
  }
  return history
}
