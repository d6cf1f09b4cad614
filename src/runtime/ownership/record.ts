import { readFileSync, readlinkSync, writeFileSync } from 'node:fs'
import { hostname } from 'node:os'

/** Somebody else's hold on a directory. */
export interface Owner {
  claimed: false
  /** As the owner sees it: in another container it may equal ours. 0 if its record has been removed. */
  pid: number
  sameProcess: boolean
}

interface OwnerRecord {
  pid: number
  pidSpace: string
}

/** Names the set of processes within which our PID is unique. Every thread of a process gets the same answer. */
function pidSpace(): string {
  if (process.platform !== 'linux') return process.platform
  try {
    return `${readlinkSync('/proc/self/ns/pid')} ${readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim()}`
  } catch {
    return hostname()
  }
}

export function writeRecord(path: string): void {
  const record: OwnerRecord = { pid: process.pid, pidSpace: pidSpace() }
  writeFileSync(path, JSON.stringify(record))
}

/** Only a live owner's record may be read: it is never synced, so a power cut can leave it empty. */
export function readRecord(path: string): Owner {
  const record = JSON.parse(readFileSync(path, 'utf8')) as OwnerRecord
  return { claimed: false, pid: record.pid, sameProcess: record.pid === process.pid && record.pidSpace === pidSpace() }
}
