import type { Engine } from '../../engine/engine.js'
import { Slab } from '../../regions/buffer/buffer-layout.js'
import { Entry } from '../../regions/lock/lock-layout.js'
import { nowMs } from '../../runtime/clock.js'
import { Profiling } from '../recorder/recorder-layout.js'
import { forEachWaiter, type RawRecording, targetFor } from '../recorder/recording-control.js'
import type { Profile, Wait } from '../../api/types/profile.js'
import { analyse, waitOf } from './analyse.js'
import { decode, type LockTerms, WaitDecoder } from './decode.js'

const MAX_CURRENT_WAITS = 2000

/** Naming a key reads the file table, so each is a step of its own. */
const termsOf = ({ locks, driver }: Engine): LockTerms => ({
  modes: locks.table.modes,
  describer: { decode: (space, name) => driver.call(() => locks.describer.decode(space, name), undefined) },
})

export const profileOf = (raw: RawRecording, engine: Engine): Profile =>
  analyse(decode(raw, termsOf(engine), engine.pool.frames.slabLimit * Slab.Bytes, engine.settings.logFileSize))

/** The lock waits under way, with no profile needed. Their times are whole milliseconds, and end at 0. */
export function currentWaits(engine: Engine): Wait[] {
  const { recorder, driver, locks } = engine
  const target = targetFor(MAX_CURRENT_WAITS)
  const starts: number[] = []
  let end = 0
  const copy = (entry: number): void => {
    if (starts.length === MAX_CURRENT_WAITS) return
    const queuedAtMs = locks.table.region.words[entry + Entry.QueuedAtMs]
    starts.push(end)
    end = recorder.writer.write(
      target,
      end,
      entry,
      queuedAtMs === 0 ? 0 : Math.min(0, (queuedAtMs - (nowMs() | 0)) | 0),
    )
  }
  driver.call(() => forEachWaiter(locks.table, copy), undefined)
  const { tracer } = recorder
  const isProfiled = recorder.state !== Profiling.Off
  const stacks = isProfiled ? tracer.stacks.shelf.copy() : { words: new Int32Array(), starts: [] }
  const waits = new WaitDecoder(termsOf(engine), stacks).waits({ words: target.words, starts })
  return waits.map((wait) => waitOf({ ...wait, endMs: 0 }))
}
