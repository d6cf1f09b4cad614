import { gzipSync } from 'node:zlib'
import * as pprof from 'pprof-format'
import { keyLabel, objectLabel, whoLabel } from '../labels.js'
import type { Charge, Frame, Profile } from '../../../api/types/profile.js'

const nanoseconds = (ms: number): bigint => BigInt(Math.round(ms * 1e6))

/**
 * Shaped like Go's mutex profile: contentions and delay, by the holder's stack. The locked object is the innermost
 * frame and the transaction's name the outermost, so that a flame graph reads well even without stacks.
 */
export function toPprof(profile: Profile): Uint8Array {
  const strings = new pprof.StringTable()
  const text = (value: string) => strings.dedup(value)
  const functions = new Map<string, pprof.Function>()
  const locations = new Map<string, pprof.Location>()

  function locationOf({ function: name, file, line }: Frame): number {
    const functionKey = `${name}\0${file}`
    if (!functions.has(functionKey)) {
      functions.set(functionKey, new pprof.Function({ id: functions.size + 1, name: text(name), filename: text(file) }))
    }
    const key = `${functionKey}\0${line}`
    if (!locations.has(key)) {
      const place = new pprof.Line({ functionId: functions.get(functionKey)!.id, line })
      locations.set(key, new pprof.Location({ id: locations.size + 1, line: [place] }))
    }
    return Number(locations.get(key)!.id)
  }

  function sampleOf(charge: Charge): pprof.Sample {
    const heading = (name: string): Frame => ({ function: name, file: '', line: 0 })
    const frames = [heading(objectLabel(charge)), ...charge.stack, heading(`transaction ${whoLabel(charge)}`)]
    const labels = {
      database: charge.database,
      key: keyLabel(charge.key),
      transaction: charge.name ?? charge.transaction,
    }
    return new pprof.Sample({
      locationId: frames.map(locationOf),
      value: [charge.holds, nanoseconds(charge.blockedMs)],
      label: Object.entries(labels).flatMap(([key, value]) =>
        value ? [new pprof.Label({ key: text(key), str: text(value) })] : [],
      ),
    })
  }

  const contentions = new pprof.ValueType({ type: text('contentions'), unit: text('count') })
  const delay = new pprof.ValueType({ type: text('delay'), unit: text('nanoseconds') })
  const sample = profile.charges.map(sampleOf)
  const message = new pprof.Profile({
    sampleType: [contentions, delay],
    sample,
    location: [...locations.values()],
    function: [...functions.values()],
    stringTable: strings,
    timeNanos: BigInt(Date.parse(profile.startedAt)) * 1_000_000n,
    durationNanos: nanoseconds(profile.durationMs),
    periodType: contentions,
    period: 1,
  })
  return gzipSync(message.encode())
}
