/**
 * Page 0 of a data file. Its second part is the space map of the file's first pages: a bit for each, set if the page
 * is free. The first page of each later group of that many pages is the group's map, laid out alike.
 */
export const enum MetaField {
  Type = 16,
  Magic = 32,
  Version = 36,
  PageBytes = 40,
  PageCount = 44,
  FreeCount = 48,
  /** No page before this one is free. */
  FreeHint = 52,
  /** The root page of each tree, or 0 until it has one. Only compaction moves a root. There is room for eight. */
  Roots = 56,
  Buckets = 88,
  /** Doubles. What the last full `stat` counted, and the highest number whose tombstone has left a queue. */
  SavedKeys = 96,
  SavedRecords = 104,
  HighestSwept = 112,
  /** A double: the log position at which the database's change feed was turned on, or 0 while it is off. */
  FeedStart = 120,
  Map = 128,
}

export const META_PAGE = 0

/** The trees of a file. */
export const enum TreeId {
  Records = 0,
  /** Large values, in pieces. */
  Overflow = 1,
  /** What numbered databases count. */
  Counts = 2,
  /** The records of a hash database. Its root field names the top of the bucket directory, which does move. */
  Buckets = 3,
  /** The records of a queue. */
  Queue = 4,
  /** When records expire. */
  Expiry = 5,
  Count = 6,
}

export const pagesPerMap = (pageBytes: number): number => (pageBytes - MetaField.Map) * 8
export const rootField = (tree: TreeId): number => MetaField.Roots + tree * 4
