import { Option, type Command } from 'commander'
import { ClowderError, codeOf, errorToData, invalid } from '../../common/errors.js'
import { connect, type ConnectOptions } from '../connection/connect.js'
import type { Connection } from '../connection/connection.js'
import { abortable } from '../operations/job.js'
import { withSavedInput, type Input } from './files.js'
import type { Terminal } from './terminal.js'

export const homeOption = (): Option =>
  new Option('-h, --home <dir>', 'the environment (default: $DB_HOME, else the current directory)')

/** Adds a command that works on an environment. */
export const environmentCommand = (program: Command, name: string): Command =>
  program.command(name).addOption(homeOption())

export const homeOf = (command: Command, terminal: Terminal): string => namedHomeOf(command, terminal) ?? '.'

/** `-h` may come before or after the command's name. */
function namedHomeOf(command: Command, { surroundings }: Terminal): string | undefined {
  const given = (command.getOptionValue('home') ?? command.parent?.getOptionValue('home')) as string | undefined
  // An unset shell variable must not send a command to the current directory.
  if (given === '') throw invalid('-h needs a directory, and was given an empty string')
  return given ?? (surroundings.variables.DB_HOME || undefined)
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
  const connection = await connect(homeOf(command, terminal), options).catch((error: unknown) => {
    if (codeOf(error) !== 'ENOENT' || namedHomeOf(command, terminal) !== undefined) throw error
    throw new ClowderError('ENOENT', `${errorToData(error).detail}. Name its directory with -h or DB_HOME.`)
  })
  try {
    surroundings.signal.throwIfAborted()
    await (options.handlesInterrupt ? work(connection) : abortable(work(connection), surroundings.signal))
  } finally {
    terminal.clearProgress()
    await connection.close()
  }
}

/**
 * The same, for work that reads input. A command that has opened the environment waits for the others to finish, and
 * in `clowder dump | clowder load` our input would not end before it does. So then the input is put aside first.
 */
export async function useEnvironmentWithInput(
  command: Command,
  terminal: Terminal,
  input: Input,
  work: (connection: Connection, input: Input) => Promise<void>,
  options: UseOptions,
): Promise<void> {
  let mustSave = false
  const workUnlessPiped = async (connection: Connection): Promise<void> => {
    mustSave = connection.ownerIsTool && input.isPipe
    if (!mustSave) await work(connection, input)
  }
  await useEnvironment(command, terminal, workUnlessPiped, options)
  if (!mustSave) return
  await withSavedInput(input, terminal, (saved) =>
    useEnvironment(command, terminal, (connection) => work(connection, saved), options),
  )
}
