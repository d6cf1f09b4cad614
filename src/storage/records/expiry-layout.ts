/** The first byte of a key in a file's expiry tree. */
export const enum ExpiryPrefix {
  /** Then the record's key. The value is its time. */
  ByKey = 0,
  /** Then the time and the record's key. */
  ByTime = 1,
}

/** A time is a big-endian double: whole milliseconds since 1970. */
export const TIME_BYTES = 8

/** The most that the expiry tree puts before a record's key. */
export const EXPIRY_KEY_BYTES = 1 + TIME_BYTES
