import type { DatabaseType, Durability, Isolation, KeyEncoding, ValueEncoding } from '../../api/types/index.js'

// The values of the options that the command, dumps and the stress tester take too.

export const DATABASE_TYPES: readonly DatabaseType[] = ['btree', 'hash', 'recno', 'queue']
export const KEY_ENCODINGS: readonly KeyEncoding[] = ['ordered', 'utf8', 'binary']
export const VALUE_ENCODINGS: readonly ValueEncoding[] = ['msgpack', 'json', 'utf8', 'binary']
export const ISOLATIONS: readonly Isolation[] = ['serializable', 'snapshot', 'readCommitted', 'readUncommitted']
export const DURABILITIES: readonly Durability[] = ['sync', 'write', 'none']
