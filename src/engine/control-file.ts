import { crc32 } from 'node:zlib'
import { ClowderError, corrupt } from '../common/errors.js'
import { checkFeatures, isNameList } from '../common/features.js'
import type { Directory } from '../runtime/fs/directory.js'
import { checkVersion, FORMAT_VERSION, FORMAT_WITH_FEATURES, Magic } from '../runtime/fs/format.js'
import { withBlockingSyncs, type Syncing } from '../runtime/fs/syncing.js'
import type { LogBounds } from '../regions/log/log-tail.js'

export const CONTROL_FILE = 'control'
/**
 * Keeps two backups out of one directory, and `open` out of one that has no control file yet. It is a folder, since
 * making one fails if it exists on every kind of disk.
 */
export const UNFINISHED_BACKUP = 'backup-unfinished'

/** Byte offsets. The checksum covers all that follows it, and the body is JSON. */
export const enum ControlField {
  Magic = 0,
  Version = 4,
  Checksum = 8,
  Body = 12,
}

/**
 * Where recovery starts. Every change before `redoFrom` is in the data files. A checkpoint is not in the log, so
 * that the sites of a replication group share one log and still checkpoint each by itself.
 */
export interface Checkpoint extends LogBounds {
  /** Tombstones made before this position have been purged. */
  purgeFrom: number
  /**
   * The transaction trees that were unfinished at `redoFrom`. Release 0.1.0 does not say which `files` each had
   * changed.
   */
  writers: Array<{ writer: number; first: number; last: number; files?: number }>
  lastId: number
  timeMs: number
  /** In a replication group: the commits that end by this position are final. */
  acknowledged?: number
  /** The log archive needs the log from here on. */
  archivedTo?: number
  /** Of a backup: the CRC-32 of the last of its log, by which `restore` knows an archive of the same history. */
  evidence?: { from: number; to: number; checksum: number }
  /** What a release must know to open the environment. See `RequiredFeatures`. */
  features?: string[]
}

export function encodeSealed(magic: Magic, body: object, version = FORMAT_VERSION): Buffer {
  const content = Buffer.concat([Buffer.alloc(ControlField.Body), Buffer.from(JSON.stringify(body))])
  content.writeUInt32LE(magic, ControlField.Magic)
  content.writeUInt32LE(version, ControlField.Version)
  content.writeUInt32LE(crc32(content.subarray(ControlField.Body)), ControlField.Checksum)
  return content
}

export function decodeSealed(directory: Directory, name: string, magic: Magic): unknown {
  const content = directory.readWhole(name)
  if (!content) return undefined
  const path = directory.pathOf(name)
  if (content.length < ControlField.Body || content.readUInt32LE(ControlField.Magic) !== magic) {
    throw corrupt(`${path} is damaged at byte 0, or is not a clowderdb file`)
  }
  const version = content.readUInt32LE(ControlField.Version)
  checkVersion(path, version, FORMAT_WITH_FEATURES)
  const body = content.subarray(ControlField.Body)
  if (content.readUInt32LE(ControlField.Checksum) !== crc32(body)) throw corrupt(`${path} fails its checksum`)
  const fields = JSON.parse(body.toString()) as { features?: unknown }
  if (version === FORMAT_WITH_FEATURES && !isNameList(fields.features)) {
    const detail = `${path} has format version ${version}, but no list of features that this release can read`
    throw new ClowderError('DB_VERSION_MISMATCH', `${detail}. Use the clowderdb that wrote it, or restore a backup.`)
  }
  return fields
}

export function encodeControl({ features = [], ...checkpoint }: Checkpoint): Buffer {
  if (features.length === 0) return encodeSealed(Magic.Control, checkpoint)
  return encodeSealed(Magic.Control, { ...checkpoint, features }, FORMAT_WITH_FEATURES)
}

export const writingControl = (directory: Directory, checkpoint: Checkpoint): Syncing<void> =>
  directory.replacing(CONTROL_FILE, encodeControl(checkpoint))

export const writeControl = (directory: Directory, checkpoint: Checkpoint): void =>
  withBlockingSyncs(writingControl(directory, checkpoint))

/** DB_VERSION_MISMATCH if the environment needs a feature that this release lacks. */
export function readControl(directory: Directory): Checkpoint | undefined {
  const checkpoint = decodeSealed(directory, CONTROL_FILE, Magic.Control) as Checkpoint | undefined
  checkFeatures(directory.path, checkpoint?.features ?? [])
  return checkpoint
}
