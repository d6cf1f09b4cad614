import type { Bytes } from '../../common/bytes.js'
import { describeKey, valueCodecs } from '../../common/codecs/index.js'
import { corrupt, isStackOverflow } from '../../common/errors.js'
import { isKeyPath } from '../../common/options/index-definition.js'
import { quote } from '../../common/printable.js'
import type { DatabaseFile } from '../methods/database-file.js'

/** A parsed path of an index definition. */
export interface Field {
  readonly path: string
  readonly isInKey: boolean
  readonly names: readonly string[]
}

export function fieldAt(path: string): Field {
  const isInKey = isKeyPath(path)
  return { path, isInKey, names: path.split('.').slice(isInKey ? 1 : 0) }
}

/**
 * A stored record, as its indexes see it. Its key and its value are each decoded once, and only if a field needs it.
 */
export class IndexedRecord {
  readonly key: Bytes
  readonly value: Bytes
  private readonly file: DatabaseFile
  private decodedKey: unknown = undefined
  private decodedValue: unknown = undefined

  constructor(file: DatabaseFile, key: Bytes, value: Bytes) {
    this.file = file
    this.key = key
    this.value = value
  }

  /** Undefined if the path leads nowhere. Inherited properties, such as `constructor`, are not part of a record. */
  read({ isInKey, names }: Field): unknown {
    let found = isInKey ? (this.decodedKey ??= this.decodeKey()) : (this.decodedValue ??= this.decodeValue())
    for (const name of names) {
      if (typeof found !== 'object' || found === null || !Object.hasOwn(found, name)) return undefined
      found = (found as Record<string, unknown>)[name]
    }
    return found
  }

  private decodeKey(): unknown {
    return this.file.format.codec.decode(this.key.buffer, 0, this.key.length)
  }

  /** Any error but the engine's own would make it restart. */
  private decodeValue(): unknown {
    const { name, valueEncoding } = this.file.descriptor
    try {
      return valueCodecs[valueEncoding].decode(this.value.buffer, 0, this.value.length)
    } catch (error) {
      if (isStackOverflow(error)) throw error
      throw corrupt(`the value of ${describeKey(this.decodeKey())} in ${quote(name)} is not valid '${valueEncoding}'`)
    }
  }
}
