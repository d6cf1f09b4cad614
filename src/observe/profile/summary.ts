import type { Profile } from '../../api/types/profile.js'
import { CAUSE_LABELS, CAUSES, codeLabel, countOf, durationLabel, objectLabel, percentLabel } from './labels.js'

const ROWS = 5
const WIDTH = 100

function wrap(text: string, indent: string): string[] {
  const lines = ['']
  for (const word of text.split(' ')) {
    const line = lines.pop()!
    if (line !== '' && indent.length + line.length + word.length >= WIDTH) lines.push(line, word)
    else lines.push(line === '' ? word : `${line} ${word}`)
  }
  return lines.map((line) => indent + line)
}

/** A profile in a screenful of printable lines. */
export function summaryLines(profile: Profile): string[] {
  const { causes, findings, objects, blockers, totalWaitMs, dropped } = profile
  const row = (ms: number, label: string) =>
    `${durationLabel(ms).padStart(10)} ${percentLabel(ms, totalWaitMs).padStart(6)}  ${label}`
  const list = (title: string, rows: string[]) => (rows.length > 0 ? ['', title, ...rows.slice(0, ROWS)] : [])
  const waiting = CAUSES.map((cause) => `${CAUSE_LABELS[cause].toLowerCase()} ${durationLabel(causes[cause].waitMs)}`)
  return [
    `Waited in ${durationLabel(profile.durationMs)}: ${waiting.join(', ')}; ${countOf(profile.deadlockCount, 'deadlock')}`,
    ...(dropped > 0 ? [`${countOf(dropped, 'wait')}, mostly short, did not fit and are only in the totals.`] : []),
    ...(findings.length === 0 ? ['', 'Nothing stands out.'] : []),
    ...findings.flatMap(({ title, detail, remedy }, index) => [
      '',
      `${index + 1}. ${title}`,
      ...wrap(detail, '   '),
      ...wrap(`What to do: ${remedy}`, '   '),
    ]),
    ...list(
      'Hot keys',
      objects.map((object) => row(object.waitMs, objectLabel(object))),
    ),
    ...list(
      'Blockers',
      blockers.map((blocker) => row(blocker.blockedMs, codeLabel(blocker))),
    ),
  ]
}
