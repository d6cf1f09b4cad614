/**
 * The first byte of each element of an ordered key; docs/reference/file-format.md has the whole format. Bytewise order
 * is the order of the keys because every tag lies strictly between End and More.
 */
export const enum Tag {
  /** Closes a string, bytes or an array that is inside an array. */
  End = 0x00,
  /** Only in an index key. */
  Null = 0x01,
  False = 0x08,
  True = 0x09,
  HugeNegative = 0x18,
  /** Plus or minus the count of bytes that follow, up to MAX_INTEGER_BYTES, for a positive or negative integer. */
  Zero = 0x20,
  HugePositive = 0x28,
  NegativeBigint = 0x30,
  Bigint = 0x31,
  Date = 0x38,
  String = 0x40,
  Bytes = 0x48,
  Array = 0x50,
  /** After an integer: a fraction follows. After a zero byte: it is content, not End. */
  More = 0xff,
}

export const MAX_INTEGER_BYTES = 7
export const MAX_BIGINT_BYTES = 255
export const FLOAT_BYTES = 8
export const TWO_TO_32 = 0x1_0000_0000
