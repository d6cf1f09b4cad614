import { stripVTControlCharacters } from 'node:util'
import { printable, quote } from '../../../common/printable.js'
import { countOf } from '../../../observe/profile/labels.js'
import { aligned, decodedKey, showCall, showRequest, showSites } from '../trace/describe.js'
import type { CallRecord, TracedCall, TracedTxn } from '../trace/tracer.js'
import type { ExploreFailure, ExploreStep } from './options.js'
import type { Fault, Outcome } from './order.js'
import { replayOf, segmentsOf, type CallEvent, type Step } from './schedule.js'

const MAX_ROWS = 200
const MAX_DETAILS = 30

/** A call, or a step that made none, where its place in the order may matter. */
interface Line {
  readonly task: number
  readonly event?: CallEvent
  readonly text?: string
}

const isShown = ({ call, outcome }: CallEvent): boolean =>
  call.kind !== 'fetch' && (call.kind !== 'lockAhead' || outcome !== 'done')

function linesOf(steps: readonly Step[]): Line[] {
  const lines: Line[] = []
  const started = new Set<number>()
  for (const [at, { task, events }] of steps.entries()) {
    const shown = events.filter(isShown)
    const isAlone = shown.length === 0 && lines.at(-1)?.task !== task && steps[at + 1]?.task !== task
    if (isAlone) lines.push({ task, text: started.has(task) ? '(goes on)' : '(starts)' })
    started.add(task)
    for (const event of shown) {
      const last = lines.at(-1)?.event
      const isSameCall = last?.call.record === event.call.record && last.outcome !== 'waits' && event.outcome === 'done'
      if (!isSameCall) lines.push({ task: event.task, event })
    }
  }
  return lines
}

const depthOf = (txn: TracedTxn | undefined): number => (txn ? 1 + depthOf(txn.parent) : 0)

function showBeginning(txn: TracedTxn): string {
  const notes = [txn.name && JSON.stringify(txn.name), txn.isolation !== 'serializable' && txn.isolation]
  return printable([txn.failed ? 'begin again' : 'begin', ...notes.filter(Boolean)].join(' '))
}

/** A range that others have interrupted shows on each line the records that it got there. */
function partOf({ call: { record }, taken }: CallEvent, later: CallEvent | undefined): CallRecord {
  if (record.name !== 'range' && record.name !== 'keys') return record
  const end = later?.taken ?? Number(record.result)
  return {
    ...record,
    keys: record.keys!.slice(taken, end),
    result: end - taken,
    error: later ? undefined : record.error,
  }
}

function showEvent(event: CallEvent, later: CallEvent | undefined): string {
  const { kind, txn, database } = event.call
  const isEdge = kind === 'begin' || kind === 'commit' || kind === 'abort'
  const indent = '  '.repeat(Math.max(0, depthOf(txn) - Number(isEdge)))
  if (kind === 'begin' && txn) return indent + showBeginning(txn)
  const shown = partOf(event, later)
  return event.outcome === 'waits'
    ? `${indent}${showRequest({ ...shown, result: undefined }, database?.codec)} waits`
    : indent + showCall(shown, database?.codec)
}

function stepOf(task: string, { record, database }: TracedCall): ExploreStep {
  const step: ExploreStep = { task, call: record.name }
  if (record.database !== undefined) step.database = record.database
  if (database && record.keys?.length === 1 && !record.range) step.key = decodedKey(record.keys[0], database.codec)
  if (record.sites?.length) step.site = record.sites[0]
  return step
}

/** The engine names a transaction by an id that is in no line of the report, and is another in each run. */
function withOwnersNamed(fault: Fault, steps: readonly Step[], names: string[]): Fault {
  const begins = steps.flatMap(({ events }) => events.filter(({ call }) => call.kind === 'begin'))
  const owners = new Map(begins.map(({ call, task }) => [String(call.txn?.id), names[task]]))
  const named = (text: string): string =>
    text.replace(/transaction (\d+)(?: \((?:(".*?"), )?thread \d+\))?/g, (all, id: string, name?: string) =>
      owners.has(id) ? `the transaction ${name ? `${name} ` : ''}of ${quote(owners.get(id)!)}` : all,
    )
  return { ...fault, message: named(fault.message), details: fault.details.map(named) }
}

export function failureOf({ steps, loss }: Outcome, found: Fault, names: string[], notes: string[]): ExploreFailure {
  const fault = withOwnersNamed(found, steps, names)
  const lines = linesOf(steps)
  const laterOf = new Map<CallEvent, CallEvent | undefined>()
  const latest = new Map<CallRecord, CallEvent>()
  for (const { event } of lines.toReversed()) {
    if (!event) continue
    laterOf.set(event, latest.get(event.call.record))
    latest.set(event.call.record, event)
  }
  const rows = aligned(
    lines
      .slice(-MAX_ROWS)
      .map(({ task, event, text }) => [
        printable(names[task]),
        event ? showEvent(event, laterOf.get(event)) : text!,
        showSites(event?.call.record.sites, event?.call.kind === 'begin' ? [] : event?.call.txn?.sites),
      ]),
  )
  if (lines.length > MAX_ROWS) rows.unshift(`(${countOf(lines.length - MAX_ROWS, 'earlier line')})`)
  const replay = replayOf({ segments: segmentsOf(steps), loss })
  const paragraphs = [
    [fault.message, ...fault.details.slice(0, MAX_DETAILS).map((line) => `  ${line}`)]
      .map(stripVTControlCharacters)
      .map(printable),
    rows.map((row) => `  ${row}`),
    [...notes, `To run this order again, pass replay: '${replay}'`],
  ]
  return {
    message: fault.message,
    report: paragraphs.flatMap((paragraph) => paragraph.join('\n') || []).join('\n\n'),
    replay,
    steps: lines.flatMap(({ task, event }) =>
      event && (event.outcome !== 'waits' || !laterOf.get(event)) ? [stepOf(names[task], event.call)] : [],
    ),
    ...('error' in fault && { error: fault.error }),
  }
}
