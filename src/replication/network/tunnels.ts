// Byte streams between two sites, over the network that carries their messages. A packet's `control`, little-endian:
//    0  u8   kind
//    4  u16  magic, where a message of the protocol has its own
//    8  f64  the receiver's name for the stream
//   16  f64  the sender's
//   24  f64  how many bytes the sender has sent before this packet
//   32  f64  how many of the receiver's bytes it has passed on
// Each end picks its name at random, so a recorded stream cannot be played to a site again.
import { randomInt } from 'node:crypto'
import { Duplex } from 'node:stream'
import { viewOf } from '../../common/bytes.js'
import { clearInterval, setInterval, type Timer } from '../../runtime/clock.js'
import { Sites } from '../../runtime/memory/pacing.js'
import { CHUNK_BYTES } from '../protocol/messages.js'
import type { Packet } from '../protocol/wire.js'

const MAGIC = 0xc1dc

const enum Field {
  Kind = 0,
  Magic = 4,
  To = 8,
  From = 16,
  Sent = 24,
  Passed = 32,
  Size = 40,
}

const enum Kind {
  Open = 1,
  /** Without bytes it accepts the stream, makes room, or only shows that the sender is there. */
  Data = 2,
  Close = 3,
}

/** A sender stays within this of what the receiver has passed on. */
export const WINDOW_BYTES = 4 * CHUNK_BYTES
/** A stream ends when the other site has missed so many pulses. */
const SILENT_PULSES = 5
const MAX_TUNNELS = 4096
const EMPTY = new Uint8Array(0)

export const isTunnelPacket = ({ control }: Packet): boolean =>
  control.length === Field.Size && viewOf(control).getUint16(Field.Magic, true) === MAGIC

type Send = (site: number, packet: Packet) => void

function packetOf(kind: Kind, to: number, from: number, sent = 0, passed = 0, rec: Uint8Array = EMPTY): Packet {
  const control = Buffer.alloc(Field.Size)
  control[Field.Kind] = kind
  control.writeUInt16LE(MAGIC, Field.Magic)
  control.writeDoubleLE(to, Field.To)
  control.writeDoubleLE(from, Field.From)
  control.writeDoubleLE(sent, Field.Sent)
  control.writeDoubleLE(passed, Field.Passed)
  return { control, rec }
}

/** It repairs nothing. Its bytes arrive in order and once, and at the first loss it is destroyed, with no error. */
export class Tunnel extends Duplex {
  readonly site: number
  readonly name = randomInt(1, 2 ** 48)
  private readonly sendPacket: Send
  /** 0 until the other end has accepted. */
  private peerName: number
  private sent = 0
  private peerPassed = 0
  private received = 0
  private passed = 0
  private toldPassed = 0
  private unsent: { bytes: Buffer; done: () => void } | undefined = undefined
  private silentPulses = 0
  private isOver = false

  constructor(site: number, peerName: number, send: Send) {
    super({ allowHalfOpen: false })
    this.site = site
    this.peerName = peerName
    this.sendPacket = send
  }

  receive(kind: Kind, view: DataView, bytes: Uint8Array): void {
    const from = view.getFloat64(Field.From, true)
    if (this.isOver || (this.peerName ||= from) !== from) return
    const isNext = view.getFloat64(Field.Sent, true) === this.received
    if (!isNext || this.received + bytes.length > this.passed + WINDOW_BYTES) return void this.destroy()
    this.silentPulses = 0
    if (kind === Kind.Close) {
      this.isOver = true
      this.push(null)
    } else if (bytes.length > 0) {
      this.received += bytes.length
      if (this.push(bytes)) this.makeRoom()
    }
    this.peerPassed = Math.max(this.peerPassed, view.getFloat64(Field.Passed, true))
    this.sendUnsent()
  }

  /** The other end also learns from it that the last packet was lost. */
  pulse(): void {
    if (++this.silentPulses > SILENT_PULSES) this.destroy()
    else if (this.peerName !== 0) this.send(Kind.Data)
  }

  send(kind: Kind, bytes?: Uint8Array): void {
    if (this.isOver) return
    this.sendPacket(this.site, packetOf(kind, this.peerName, this.name, this.sent, this.passed, bytes))
    this.sent += bytes?.length ?? 0
    this.toldPassed = this.passed
    this.isOver = kind === Kind.Close
  }

  override _read(): void {
    this.makeRoom()
  }

  override _write(bytes: Buffer, _encoding: string, done: () => void): void {
    this.unsent = { bytes, done }
    this.sendUnsent()
  }

  override _final(done: () => void): void {
    done()
    this.destroy()
  }

  override _destroy(_error: Error | null, done: () => void): void {
    if (this.peerName !== 0) this.send(Kind.Close)
    this.isOver = true
    done()
  }

  private makeRoom(): void {
    this.passed = this.received
    if (this.passed - this.toldPassed >= CHUNK_BYTES) this.send(Kind.Data)
  }

  private sendUnsent(): void {
    const { unsent } = this
    if (!unsent || this.peerName === 0) return
    for (let room; !this.isOver && unsent.bytes.length > 0; unsent.bytes = unsent.bytes.subarray(room)) {
      room = Math.min(CHUNK_BYTES, this.peerPassed + WINDOW_BYTES - this.sent)
      if (!(room > 0)) return
      this.send(Kind.Data, unsent.bytes.subarray(0, room))
    }
    this.unsent = undefined
    unsent.done()
  }
}

/** The streams of one site. The network authenticates and encrypts them. */
export class Tunnels {
  private readonly send: Send
  private readonly acceptorFor: (site: number) => ((tunnel: Tunnel) => void) | undefined
  private readonly byName = new Map<number, Tunnel>()
  private pulse: Timer | undefined = undefined

  /** `acceptorFor` gives what takes a stream from that site, or undefined to refuse it. */
  constructor(send: Send, acceptorFor: (site: number) => ((tunnel: Tunnel) => void) | undefined) {
    this.send = send
    this.acceptorFor = acceptorFor
  }

  /** It can be written to at once. */
  open(site: number): Tunnel {
    const tunnel = this.add(site, 0)
    tunnel.send(Kind.Open)
    return tunnel
  }

  receive(site: number, { control, rec }: Packet): void {
    const view = viewOf(control)
    const kind: Kind = control[Field.Kind]
    const [to, from] = [view.getFloat64(Field.To, true), view.getFloat64(Field.From, true)]
    const tunnel = this.byName.get(to)
    if (tunnel?.site === site) return tunnel.receive(kind, view, rec)
    const accept = kind === Kind.Open && this.byName.size < MAX_TUNNELS && this.acceptorFor(site)
    if (accept) {
      const accepted = this.add(site, from)
      accepted.send(Kind.Data)
      accept(accepted)
    } else if (kind !== Kind.Close) this.send(site, packetOf(Kind.Close, from, to))
  }

  destroyEach(isEnded: (tunnel: Tunnel) => boolean): void {
    for (const tunnel of this.byName.values()) if (isEnded(tunnel)) tunnel.destroy()
  }

  private add(site: number, peerName: number): Tunnel {
    const tunnel = new Tunnel(site, peerName, this.send)
    this.byName.set(tunnel.name, tunnel)
    this.pulse ??= setInterval(() => this.byName.forEach((each) => each.pulse()), Sites.PulseMs)
    tunnel.once('close', () => {
      this.byName.delete(tunnel.name)
      if (this.byName.size > 0) return
      clearInterval(this.pulse)
      this.pulse = undefined
    })
    return tunnel
  }
}
