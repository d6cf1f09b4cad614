/** First bytes in MessagePack. Each 16-bit form is followed by its 32-bit form. */
export const enum Token {
  FixMap = 0x80,
  FixArray = 0x90,
  FixString = 0xa0,
  Nil = 0xc0,
  False = 0xc2,
  True = 0xc3,
  Binary8 = 0xc4,
  Extension8 = 0xc7,
  Float64 = 0xcb,
  Uint8 = 0xcc,
  Uint16 = 0xcd,
  Uint32 = 0xce,
  Uint64 = 0xcf,
  Int8 = 0xd0,
  Int16 = 0xd1,
  Int32 = 0xd2,
  Int64 = 0xd3,
  FixExtension1 = 0xd4,
  FixExtension8 = 0xd7,
  String8 = 0xd9,
  String16 = 0xda,
  String32 = 0xdb,
  Array16 = 0xdc,
  Map16 = 0xde,
  NegativeFixInteger = 0xe0,
}

/** Timestamp is standard. Map, ObjectEntries and MarkedString are ours, and the rest are msgpackr's. */
export const enum Extension {
  Undefined = 0x00,
  Map = 0x01,
  /** An object with a `__proto__` key, which msgpackr would rename. */
  ObjectEntries = 0x02,
  /** A string that starts with a byte-order mark, which msgpackr would drop. */
  MarkedString = 0x03,
  Bigint = 0x42,
  Set = 0x73,
  TypedArray = 0x74,
  Timestamp = 0xff,
}

/** The first byte of a TypedArray extension indexes this list. */
export const TYPED_ARRAYS: readonly unknown[] = [
  'Int8Array',
  'Uint8Array',
  'Uint8ClampedArray',
  'Int16Array',
  'Uint16Array',
  'Int32Array',
  'Uint32Array',
  'Float32Array',
  'Float64Array',
  'BigInt64Array',
  'BigUint64Array',
]

export const FIX_STRING_LIMIT = 32
export const FIX_COLLECTION_LIMIT = 16
