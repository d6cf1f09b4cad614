import type { Line } from '../../common/options/line-reader.js'
import type { Header } from './header.js'

/** Starts a database. The records that follow are its own. */
export interface Section {
  line: number
  header: Header
}

/** A key and a value as they are stored, or decoded. The key of a numbered record is a number either way. */
export interface LoadedRecord {
  line: number
  key: unknown
  value: unknown
  /** In milliseconds since 1970. */
  expiresAt?: number | undefined
}

/** Turns the lines of a file into sections and records. It throws EINVAL for the line that it has been given. */
export interface Parser {
  /** Whether its records are the stored bytes. */
  readonly isRaw: boolean
  /** For the lines that come next. */
  readonly maxLineBytes: number
  take(line: Line): Array<Section | LoadedRecord>
  /** Throws if the file is cut short. */
  end(): Section[]
}

/** Completes a section's header with what the command line says. The parser goes by the result. */
export type Amend = (header: Header) => void
