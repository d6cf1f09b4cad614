import { resolve } from 'node:path'
import type { ReadStream } from 'node:tty'
import type { Command } from 'commander'
import type { Line, TopSample } from '../../../observe/profile/top-screen.js'
import { sleep } from '../../../runtime/clock.js'
import type { Connection } from '../../connection/connection.js'
import { abortable } from '../../operations/job.js'
import { decimalBetween } from '../arguments.js'
import { environmentCommand, homeOf, useEnvironment } from '../environment.js'
import type { Terminal } from '../terminal.js'

interface Options {
  interval: number
  count?: number
}

/** The alternate screen, with no cursor and no wrapping of long lines. */
const TAKE_SCREEN = '\x1b[?1049h\x1b[?25l\x1b[?7l'
const RESTORE_SCREEN = '\x1b[?7h\x1b[?25h\x1b[?1049l'
const QUIT_KEYS = ['q', 'Q', '\x03', '\x04']

export function addTop(program: Command, terminal: Terminal): void {
  const command = environmentCommand(program, 'top')
    .description("show a running application's rates, and who blocks whom now")
    .option('--interval <seconds>', 'time between updates', decimalBetween(0.01, 3600), 1)
    .option('-n, --count <n>', 'print this many updates and end (default off a terminal: 1)', decimalBetween(1, 1e9))
    .action((options: Options) => {
      const work = (connection: Connection): Promise<void> => {
        const title = `clowder top: ${resolve(homeOf(command, terminal))}, process ${connection.pid}`
        const isLive = terminal.surroundings.stdout.isTTY && options.count === undefined
        return (isLive ? showLive : showPlain)(terminal, connection, title, options)
      }
      return useEnvironment(command, terminal, work, { liveOnly: true, handlesInterrupt: true })
    })
}

/** Ends when the signal is aborted, even while the application gives no answer. */
async function* updates(connection: Connection, title: string, { interval }: Options, signal: AbortSignal) {
  const { topLines } = await import('../../../observe/profile/top-screen.js')
  const sample = async () => JSON.parse(await abortable(connection.call('sample', {}), signal)) as TopSample
  try {
    for (let before = await sample(); ;) {
      await sleep(interval * 1000, { signal })
      const now = await sample()
      yield topLines(title, before, now)
      before = now
    }
  } catch (error) {
    if (!signal.aborted) throw error
  }
}

async function showPlain(terminal: Terminal, connection: Connection, title: string, options: Options): Promise<void> {
  let left = options.count ?? 1
  for await (const lines of updates(connection, title, options, terminal.surroundings.signal)) {
    await terminal.print(lines.map(({ text }) => text))
    if (--left <= 0) return
    await terminal.print([''])
  }
}

async function showLive(terminal: Terminal, connection: Connection, title: string, options: Options): Promise<void> {
  const { screenOf } = await import('../../../observe/profile/top-screen.js')
  const { stdin, stdout, variables, signal } = terminal.surroundings
  const keyboard = stdin.isTTY ? (stdin as ReadStream) : undefined
  const quit = new AbortController()
  const onKey = (bytes: Buffer) => QUIT_KEYS.some((key) => bytes.includes(key)) && quit.abort()
  const draw = (lines: Line[]) => terminal.write(screenOf(lines, stdout.rows || 24, !variables.NO_COLOR))
  signal.addEventListener('abort', () => quit.abort())
  keyboard?.setRawMode(true).on('data', onKey)
  try {
    await terminal.write(TAKE_SCREEN)
    await draw([{ text: 'Measuring…', style: 'dim' }])
    for await (const lines of updates(connection, `${title} (q quits)`, options, quit.signal)) await draw(lines)
  } finally {
    keyboard?.setRawMode(false).off('data', onKey).pause()
    await terminal.write(RESTORE_SCREEN)
  }
}
