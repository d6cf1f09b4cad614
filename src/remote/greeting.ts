/**
 * How a session begins. The client writes one line of JSON to the owner's socket, and the supervisor sends it on to the
 * socket of a thread that serves it. The supervisor's notices are a type byte, a 32-bit length and JSON. Release 0.1.0
 * reads the same line and writes the same refusal, so each release can tell the other's users what is wrong.
 */
import type { Socket } from 'node:net'
import { ClowderError, errorFromData, type ErrorData } from '../common/errors.js'
import { VERSION } from '../common/version.js'
import { clearTimeout, setTimeout } from '../runtime/clock.js'
import { connectToOwner, dialListener } from '../runtime/ownership/index.js'
import { PROTOCOL_VERSIONS } from './protocol.js'

const HEADER_BYTES = 5

export const enum Notice {
  Invitation = 3,
  Refusal = 9,
  /** At once. The invitation follows when the thread has started, which a busy machine delays. */
  Accepted = 10,
}

/**
 * The command gets a thread of its own, since its operations may keep one busy for long. A site is another one of the
 * replication group, whose session the master's replication actor passes on. A forwarder is a thread of
 * this site that wants such a session with the master.
 */
export type Role = 'process' | 'command' | 'site' | 'forwarder'

export interface Greeting {
  /** The newest version of the protocol that the client speaks, under the name that release 0.1.0 looks for. */
  tool: number
  oldest: number
  role: Role
}

export interface Invitation {
  version: number
  /** Names the serving thread's socket. */
  token: string
  pid: number
  isOpenedByTool: boolean
  isTemporary: boolean
  /** The socket is the replication actor's, and leads on to another site. */
  isTunnel?: boolean
}

export function encodeNotice(type: Notice, content: object = {}): Buffer {
  const json = Buffer.from(JSON.stringify(content))
  const header = Buffer.of(type, 0, 0, 0, 0)
  header.writeUInt32LE(json.length, 1)
  return Buffer.concat([header, json])
}

/** The newest version that both sides speak. */
export function agreeOnVersion({ tool: newest, oldest = newest }: Partial<Greeting>): number {
  const version = Math.min(Number(newest), PROTOCOL_VERSIONS.newest)
  if (Number.isInteger(version) && version >= Math.max(Number(oldest), PROTOCOL_VERSIONS.oldest)) return version
  throw new ClowderError(
    'DB_VERSION_MISMATCH',
    `the process that has the environment open runs clowderdb ${VERSION}, which cannot serve this release. ` +
      'Use the same release in both, or stop that process first.',
  )
}

export interface Dialled {
  socket: Socket
  invitation: Invitation
}

/** A connection to the thread that serves this session. Undefined if there is no owner, or it is closing. */
export async function dialOwner(
  home: string,
  { role, pid = process.pid, timeoutMs }: { role: Role; pid?: number; timeoutMs?: number },
): Promise<Dialled | undefined> {
  const owner = await connectToOwner(home)
  if (!owner) return undefined
  let socket: Socket | undefined
  try {
    const { oldest, newest } = PROTOCOL_VERSIONS
    owner.write(`${JSON.stringify({ tool: newest, oldest, role } satisfies Greeting)}\n`)
    const invitation = await awaitInvitation(owner, pid, timeoutMs)
    socket = invitation && (await dialListener(home, invitation.token))
    return socket && { socket, invitation: invitation! }
  } finally {
    // The supervisor ends a command's thread when this connection closes.
    if (socket) socket.on('close', () => owner.unref().destroy())
    else owner.destroy()
  }
}

function awaitInvitation(owner: Socket, pid: number, timeoutMs: number | undefined): Promise<Invitation | undefined> {
  let timer: ReturnType<typeof setTimeout> | undefined
  let received = Buffer.alloc(0)
  return new Promise<Invitation | undefined>((resolve, reject) => {
    if (timeoutMs !== undefined) timer = setTimeout(() => reject(silent(pid, timeoutMs)), timeoutMs)
    let isAccepted = false
    owner.on('close', () => resolve(undefined))
    owner.on('data', (chunk: Buffer) => {
      received = Buffer.concat([received, chunk])
      for (let end; received.length >= HEADER_BYTES; received = received.subarray(end)) {
        if (received.length < (end = HEADER_BYTES + received.readUInt32LE(1))) return
        const content = parse(received.toString('utf8', HEADER_BYTES, end))
        clearTimeout(timer)
        if (received[0] === Notice.Accepted) isAccepted = true
        else if (received[0] === Notice.Invitation && isAccepted) resolve(content as Invitation)
        else reject(refusalOf(content, pid))
      }
    })
  }).finally(() => clearTimeout(timer))
}

function parse(json: string): object {
  try {
    return Object(JSON.parse(json)) as object
  } catch {
    return {}
  }
}

/** Later releases say which versions they speak. */
function refusalOf(refusal: Partial<ErrorData & { versions: unknown }>, pid: number): ClowderError {
  if (refusal.versions) return errorFromData(refusal as ErrorData)
  return new ClowderError(
    'DB_VERSION_MISMATCH',
    `process ${pid} has the environment open with clowderdb 0.1.0, which cannot serve other processes. ` +
      'Stop it first, or open with waitMs and without shared to wait for that. Its own clowder command can reach it.',
  )
}

const silent = (pid: number, timeoutMs: number): ClowderError =>
  new ClowderError(
    'DB_IN_USE',
    `process ${pid} has the environment open and did not answer in ${timeoutMs / 1000} s. ` +
      'If it is stopped, let it continue; if it is recovering, try again later.',
  )
