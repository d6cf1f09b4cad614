import { Entry, LockLimit } from './lock-layout.js'

/** The name of the object that a thread is about to lock, as whole words with a hash. Each thread reuses one. */
export class LockName {
  readonly words = new Int32Array(LockLimit.ObjectBytes / 4)
  space = 0
  lengthBytes = 0
  hash = 0

  /** `source` must be readable for three bytes past the name. */
  set(space: number, source: DataView, start: number, lengthBytes: number): this {
    const { words } = this
    let hash = Math.imul(space, 0x85ebca6b | 0) ^ lengthBytes
    for (let done = 0; done < lengthBytes; done += 4) {
      let word = source.getInt32(start + done, true)
      if (lengthBytes - done < 4) word &= (1 << (8 * (lengthBytes - done))) - 1
      words[done >> 2] = word
      hash = Math.imul(hash ^ word, 0x9e3779b1 | 0)
      hash ^= hash >>> 15
    }
    hash = Math.imul(hash, 0xc2b2ae35 | 0)
    this.hash = hash ^ (hash >>> 16)
    this.space = space
    this.lengthBytes = lengthBytes
    return this
  }

  setFromEntry(words: Int32Array, view: DataView, entry: number): this {
    return this.set(words[entry + Entry.Space], view, words[entry + Entry.Name] * 4, words[entry + Entry.NameBytes])
  }

  matches(words: Int32Array, entry: number): boolean {
    return (
      words[entry + Entry.Hash] === this.hash &&
      words[entry + Entry.Space] === this.space &&
      words[entry + Entry.NameBytes] === this.lengthBytes &&
      sameWords(words, words[entry + Entry.Name], this.words, 0, this.lengthBytes)
    )
  }
}

function sameWords(a: Int32Array, aStart: number, b: Int32Array, bStart: number, lengthBytes: number): boolean {
  for (let word = 0; word * 4 < lengthBytes; word++) if (a[aStart + word] !== b[bStart + word]) return false
  return true
}
