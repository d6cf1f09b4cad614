/**
 * Lets a thread open files while the process is out of descriptors, as it may be in a burst of connections. A log file
 * that could not be opened would stop the environment. So each thread keeps spare descriptors to give up, and after
 * those it closes files that it can open again later.
 */
import fs from 'node:fs'
import os from 'node:os'
import { codeOf, messageOf } from '../../common/errors.js'
import { Polls } from '../memory/pacing.js'

/** A file and its directory need two. The rest make up for those that other threads take the moment they are freed. */
const SPARES = 8
/** Another thread may take the descriptor that this one has freed. With none left to free, it waits for one. */
export const PATIENCE_MS = 5000
/** Well above what a thread that has failed gives back as it ends. */
const DESCRIPTORS_FOR_A_THREAD = 24

/** An open file that can do without its descriptor for a while. */
export interface Lender {
  /** False if the descriptor is in use. */
  giveUpDescriptor(): boolean
}

/** This thread's files that hold a descriptor, in the order in which they got it. */
export const lenders = new Set<Lender>()
const spares: number[] = []
let reservations = 0

const isOutOfDescriptors = (error: unknown): boolean => codeOf(error) === 'EMFILE' || codeOf(error) === 'ENFILE'

/** For a thread that could not start. With no descriptor, Node may only say that it cannot find a module. */
export function isForWantOfDescriptors(cause: unknown): boolean {
  const taken: number[] = []
  try {
    while (taken.length < DESCRIPTORS_FOR_A_THREAD) taken.push(fs.openSync(os.devNull, 'r'))
    return /\bE[MN]FILE\b/.test(messageOf(cause))
  } catch (error) {
    return isOutOfDescriptors(error)
  } finally {
    for (const descriptor of taken) fs.closeSync(descriptor)
  }
}

/** Keeps spares on this thread until the returned function is called. */
export function reserveDescriptors(): () => void {
  let isHeld = true
  reservations++
  refillSpares()
  return () => {
    if (isHeld && --reservations === 0) for (const spare of spares.splice(0)) fs.closeSync(spare)
    isHeld = false
  }
}

/** Runs a call that needs one descriptor. */
export function withDescriptor<T>(call: () => T): T {
  for (let waitedMs = 0; ;) {
    try {
      return call()
    } catch (error) {
      if (!isOutOfDescriptors(error) || waitedMs >= PATIENCE_MS) throw error
    }
    if (freeOne()) continue
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, Polls.DescriptorMs)
    waitedMs += Polls.DescriptorMs
  }
}

/** Call it as soon as a descriptor has been closed, before the application takes that one too. */
export function refillSpares(): void {
  try {
    while (reservations > 0 && spares.length < SPARES) spares.push(fs.openSync(os.devNull, 'r'))
  } catch {
    // None is free, or the program may not read the null device. The next close tries again.
  }
}

function freeOne(): boolean {
  const spare = spares.pop()
  if (spare === undefined) return [...lenders].some((lender) => lender.giveUpDescriptor())
  fs.closeSync(spare)
  return true
}
