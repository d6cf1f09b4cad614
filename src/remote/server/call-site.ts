import type { CapturedStack, PlacedFrame } from '../../observe/recorder/call-sites.js'
import { malformed } from '../frames.js'

const MAX_FRAMES = 16
const MAX_TEXT = 4096

const isText = (value: unknown): value is string => typeof value === 'string' && value.length <= MAX_TEXT

function frameOf(given: unknown): PlacedFrame {
  const { function: name, file, line, column, owner, isSlight } = Object(given) as Partial<PlacedFrame>
  if (!isText(name) || !isText(file) || !isText(owner) || !Number.isInteger(line) || !Number.isInteger(column)) {
    throw malformed('a stack has a frame of the wrong shape')
  }
  return { function: name, file, line: line!, column: column!, owner, isSlight: isSlight === true }
}

/** A client's stack, as a profile can keep it. */
export const stackOf = (frames: unknown[], enclosed: number): CapturedStack => ({
  frames: frames.slice(0, MAX_FRAMES).map(frameOf),
  enclosed: Math.min(enclosed, frames.length, MAX_FRAMES),
  begins: false,
})
