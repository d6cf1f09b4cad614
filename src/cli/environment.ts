import { Option, type Command } from 'commander'
import { invalid } from '../base/errors.js'
import { connect, type ConnectOptions } from '../tools/connect.js'
import type { Connection } from '../tools/connection.js'
import { abortable } from '../tools/job.js'
import type { Terminal } from './terminal.js'

export const homeOption = (): Option =>
  new Option('-h, --home <dir>', 'the environment (default: $DB_HOME, else the current directory)')

/** Adds a command that works on an environment. */
export const environmentCommand = (program: Command, name: string): Command =>
  program.command(name).addOption(homeOption())

/** `-h` may come before or after the command's name. */
export function homeOf(command: Command, { surroundings }: Terminal): string {
  const given = (command.getOptionValue('home') ?? command.parent?.getOptionValue('home')) as string | undefined
  // An unset shell variable must not send a command to the current directory.
  if (given === '') throw invalid('-h needs a directory, and was given an empty string')
  return given ?? (surroundings.variables.DB_HOME || '.')
}

export interface UseOptions extends ConnectOptions {
  /** `work` watches the signal and ends by itself. Otherwise an interrupt cancels it. */
  handlesInterrupt?: boolean
}

/** Runs `work` on the command's environment, live or closed. It must write all its output before it returns. */
export async function useEnvironment(
  command: Command,
  terminal: Terminal,
  work: (connection: Connection) => Promise<void>,
  options: UseOptions = {},
): Promise<void> {
  const { surroundings } = terminal
  const connection = await connect(homeOf(command, terminal), options)
  try {
    surroundings.signal.throwIfAborted()
    await (options.handlesInterrupt ? work(connection) : abortable(work(connection), surroundings.signal))
  } finally {
    terminal.clearProgress()
    // In `clowder dump | clowder load` this process may own the environment, and then waits for the other.
    if (!connection.isLive) surroundings.endOutput?.()
    await connection.close()
  }
}
