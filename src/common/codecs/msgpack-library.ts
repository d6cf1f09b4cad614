// Reads through msgpackr the forms of MessagePack that our writer never makes, such as a loaded dump may hold.
import { createRequire } from 'node:module'
import type * as Msgpackr from 'msgpackr'
import { ClowderError, corrupt } from '../errors.js'
import { Extension } from './msgpack-format.js'
import { readText } from './text.js'

/** msgpackr caches property names only near the start of a buffer, so small values are moved to one. */
const scratch = Buffer.alloc(128)

let unpackr: Msgpackr.Unpackr | undefined

/**
 * Loads msgpackr on first need, since most threads never need it. This build of it has no native part, and
 * is a separate copy from the main one, to which an application may add extensions of its own.
 */
function loadUnpackr(): Msgpackr.Unpackr {
  let library
  try {
    library = createRequire(import.meta.url)('msgpackr/unpack-no-eval') as typeof Msgpackr
  } catch (cause) {
    const detail = "cannot load the package msgpackr. If you bundle your application, mark 'clowderdb' as external."
    throw new ClowderError('ENOENT', detail, { cause })
  }
  type Entries = Array<[string, unknown]>
  library.addExtension({ type: Extension.Map, read: (entries: Entries) => new Map(entries) })
  library.addExtension({ type: Extension.ObjectEntries, read: (entries: Entries) => Object.fromEntries(entries) })
  library.addExtension({ type: Extension.MarkedString, unpack: (bytes) => readText(bytes as Buffer, 0, bytes.length) })
  return new library.Unpackr({ useRecords: false, mapsAsObjects: true, copyBuffers: true })
}

export function unpack(source: Buffer, start: number, end: number): unknown {
  unpackr ??= loadUnpackr()
  const length = end - start
  try {
    if (length > scratch.length) return unpackr.unpack(source.subarray(start, end))
    for (let i = 0; i < length; i++) scratch[i] = source[start + i]
    return unpackr.unpack(scratch, length)
  } catch {
    throw corrupt("a stored value is not in the 'msgpack' encoding")
  }
}
