const SHORT_TEXT = 48
const SMALL_BYTES = 512 * 1024
/** glibc may serve less than this from memory that it has used before, and then touches all of it to clear it. */
const ALWAYS_MAPPED_BYTES = 32 * 1024 * 1024

/** One thread's views of a SharedArrayBuffer. Layouts count in 4-byte words; a double takes two, at an even word. */
export class Region {
  readonly buffer: SharedArrayBuffer
  readonly words: Int32Array<SharedArrayBuffer>
  readonly doubles: Float64Array
  readonly bytes: Buffer
  readonly view: DataView

  constructor(buffer: SharedArrayBuffer) {
    this.buffer = buffer
    this.words = new Int32Array(buffer)
    this.doubles = new Float64Array(buffer)
    this.bytes = Buffer.from(buffer)
    this.view = new DataView(buffer)
  }

  /** The system commits a page of it only when that page is first touched, so a ceiling costs address space alone. */
  static allocate(words: number): SharedArrayBuffer {
    return new SharedArrayBuffer(Region.bytesFor(words))
  }

  /** The address space that `allocate` takes. */
  static bytesFor(words: number): number {
    const bytes = Math.ceil(words / 2) * 8
    return bytes < SMALL_BYTES ? bytes : Math.max(bytes, ALWAYS_MAPPED_BYTES)
  }

  /** Stores a length word, then as many whole characters as fit in `capacityWords` in all. */
  writeText(word: number, capacityWords: number, text: string): void {
    const { bytes } = this
    const [start, capacity] = [(word + 1) * 4, (capacityWords - 1) * 4]
    let length = 0
    // For a short name, a call out of JavaScript costs several times as much as this loop.
    if (text.length <= Math.min(capacity, SHORT_TEXT)) {
      for (let code; length < text.length && (code = text.charCodeAt(length)) < 0x80;) bytes[start + length++] = code
    }
    this.words[word] = length === text.length ? length : bytes.write(text, start, capacity)
  }

  readText(word: number): string {
    const start = (word + 1) * 4
    return this.bytes.toString('utf8', start, start + this.words[word])
  }
}

/**
 * With CLOWDERDB_WEAK_ORDERING=1, x86 too runs the fences and atomic accesses that ARM needs, so they can be tested.
 */
const STORES_STAY_IN_ORDER =
  (process.arch === 'x64' || process.arch === 'ia32') && process.env.CLOWDERDB_WEAK_ORDERING !== '1'
const fenceWord = new Int32Array(new SharedArrayBuffer(4))

/** Keeps plain loads, and plain stores, on their side of this point. x86 does so unasked. */
export function fence(): void {
  if (STORES_STAY_IN_ORDER) return
  // On ARM one read-modify-write is only an acquire and a release; a later access may still pass an earlier one.
  Atomics.add(fenceWord, 0, 0)
  Atomics.add(fenceWord, 0, 0)
}

/** A store that earlier ones cannot follow. Later loads may pass it, which spares x86 the wait of an atomic store. */
export function storeRelease(words: Int32Array, word: number, value: number): void {
  if (STORES_STAY_IN_ORDER) words[word] = value
  else Atomics.store(words, word, value)
}

/** A load that later ones cannot pass. On x86 that is any load, which spares a call. Never spin on it. */
export const loadAcquire = (words: Int32Array, word: number): number =>
  STORES_STAY_IN_ORDER ? words[word] : Atomics.load(words, word)

/** Blocks this thread. */
export function nap(ms: number): void {
  Atomics.wait(fenceWord, 0, 0, ms)
}
