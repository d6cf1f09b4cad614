// Node's permission model refuses to sync a bare descriptor, since it cannot tell which file that is. It does sync a
// FileHandle, whose opening it has checked against the program's rights. A sync covers the file, whoever wrote to it.
import fs from 'node:fs'
import { MessageChannel, receiveMessageOnPort, type MessagePort } from 'node:worker_threads'
import { nowMs, sleep } from '../clock.js'
import { codeOf, type ErrorData } from '../../common/errors.js'
import { Polls } from '../memory/pacing.js'
import { spawnThread } from '../threads/spawn.js'
import { isForWantOfDescriptors, PATIENCE_MS } from './descriptors.js'
import { identityFrom } from './identity.js'

/** No process has this many files open, so a sync of it does nothing but fail. */
const UNUSED_DESCRIPTOR = 2 ** 31 - 1
/** A blocked thread hears nothing of a thread that could not start. */
const START_LIMIT_MS = 30_000

/** The first message to the thread that syncs. Each later one is a `SyncRequest` on `port`. */
export interface SyncThread {
  /** 0 until that thread has started, then -1, and then the number of the last request that it has finished. */
  finished: Int32Array
  /** It answers on it only with a `SyncFailure`. */
  port: MessagePort
}

/** They are numbered because a stack overflow may keep a caller from waiting for its own. */
export type SyncRequest = [number: number, path: string, identity: string | undefined]
export type SyncFailure = [number: number, error: ErrorData]

let lastRequest = 0
let isByName: boolean | undefined
let syncThread: SyncThread | undefined

export const syncsByName = (): boolean => (isByName ??= Boolean(process.permission) && refusesDescriptors())

function refusesDescriptors(): boolean {
  try {
    fs.fdatasyncSync(UNUSED_DESCRIPTOR)
  } catch (error) {
    return codeOf(error) === 'ERR_ACCESS_DENIED'
  }
  return false
}

/** A file has an `identity`, and is ENOENT if its name has come to mean another. A directory has none. */
export async function syncByName(path: string, identity?: string): Promise<void> {
  const handle = await openPatiently(path, identity === undefined ? 'r' : 'r+')
  try {
    if (identity === undefined) return await handle.sync()
    if (identityFrom(await handle.stat({ bigint: true })) === identity) return await handle.datasync()
    throw Object.assign(new Error('another file has taken its name'), { code: 'ENOENT' })
  } finally {
    await handle.close()
  }
}

/** A sync that fails stops the environment, so a passing want of descriptors is waited out. */
async function openPatiently(path: string, flags: string): Promise<fs.promises.FileHandle> {
  for (const untilMs = nowMs() + PATIENCE_MS; ; await sleep(Polls.DescriptorMs)) {
    try {
      return await fs.promises.open(path, flags)
    } catch (error) {
      if (!isForWantOfDescriptors(error) || nowMs() > untilMs) throw error
    }
  }
}

/** A FileHandle has no blocking calls, so another thread makes them. */
export function syncByNameBlocking(path: string, identity?: string): void {
  const { finished, port } = (syncThread ??= startThread())
  const number = (lastRequest = (lastRequest % 2 ** 30) + 1)
  port.postMessage([number, path, identity] satisfies SyncRequest)
  for (let last; (last = Atomics.load(finished, 0)) !== number;) Atomics.wait(finished, 0, last)
  for (let received; (received = receiveMessageOnPort(port));) {
    const [failed, { code, detail }] = received.message as SyncFailure
    if (failed === number) throw Object.assign(new Error(detail), { code })
  }
}

function startThread(): SyncThread {
  const finished = new Int32Array(new SharedArrayBuffer(4))
  const { port1, port2 } = new MessageChannel()
  const worker = spawnThread('sync', 'sync').on('error', () => undefined)
  worker.postMessage({ finished, port: port2 } satisfies SyncThread, [port2])
  worker.unref()
  if (Atomics.wait(finished, 0, 0, START_LIMIT_MS) !== 'timed-out') return { finished, port: port1 }
  void worker.terminate()
  throw new Error("the thread that syncs under Node's permission model did not start")
}
