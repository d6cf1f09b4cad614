import path from 'node:path'
import { InvalidArgumentError, type Command } from 'commander'
import { encodePosition } from '../../../common/position.js'
import { printable } from '../../../common/printable.js'
import { throttled } from '../../operations/job.js'
import type { Terminal } from '../terminal.js'
import { localTimeText, parseTime } from '../time.js'

interface Options {
  backup: string
  logArchive: string
  until?: Date | string
}

function timeOrPosition(text: string): Date | string {
  const until = /^[0-9a-f]{16}$/.test(text) ? text : parseTime(text)
  if (until) return until
  throw new InvalidArgumentError('It must be a time that exists, such as "2026-03-14 09:26:53", or a position.')
}

const bothZones = (time: Date): string => `${localTimeText(time)} (${time.toISOString()})`

export function addRestore(program: Command, terminal: Terminal): void {
  program
    .command('restore')
    .description('build a new environment from a backup and a log archive')
    .argument('<directory>', 'where to build it: a new or empty directory')
    .requiredOption('-b, --backup <directory>', 'the backup')
    .requiredOption('-a, --log-archive <directory>', 'the archive that logArchive wrote')
    .option(
      '-u, --until <time>',
      'leave out later commits: a time, local unless it has a zone, or a position',
      timeOrPosition,
    )
    .action(async (to: string, { backup, logArchive, until }: Options) => {
      const { restoreIn } = await import('../../../api/restore.js')
      const { signal } = terminal.surroundings
      const understood = until instanceof Date ? bothZones(until) : until ? `position ${until}` : "the archive's end"
      await terminal.print([`restoring the commits up to ${understood}`])
      const report = throttled(terminal.progress)
      // A phase that counts nothing is reported only once, so that report must not be dropped.
      const progress = (text: string): void => (text.includes(':') ? report(text) : terminal.progress(text))
      const { end, timeMs } = await restoreIn({ progress }, { backup, logArchive, to, until, signal })
      const when = timeMs === undefined ? '' : `, committed at ${bothZones(new Date(timeMs))}`
      await terminal.print([`${printable(path.resolve(to))} is restored to position ${encodePosition(end)}${when}`])
    })
}
