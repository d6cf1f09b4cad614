import { Command, CommanderError } from 'commander'
import { messageOf } from '../../common/errors.js'
import { VERSION } from '../../common/version.js'
import { addChanges } from './commands/changes.js'
import { addDump } from './commands/dump.js'
import { addLoad } from './commands/load.js'
import { addBackup, addCheckpoint, addCompact, addRecover, addVerify } from './commands/maintenance.js'
import { addPrintlog } from './commands/printlog.js'
import { addProfile } from './commands/profile.js'
import { addCount, addDelete, addGet, addLs, addPut } from './commands/records.js'
import { addRestore } from './commands/restore.js'
import { addSites } from './commands/sites.js'
import { addStat } from './commands/stat.js'
import { addStress } from './commands/stress.js'
import { addTop } from './commands/top.js'
import { homeOption } from './environment.js'
import { ExitCode, exitCodeOf } from './exit-codes.js'
import { Terminal, type Surroundings } from './terminal.js'

/** In the order of the help. Each loads what it needs only when it runs. */
const COMMANDS: Array<(program: Command, terminal: Terminal) => void> = [
  addStat,
  addLs,
  addCount,
  addGet,
  addPut,
  addDelete,
  addDump,
  addLoad,
  addChanges,
  addVerify,
  addRecover,
  addCheckpoint,
  addCompact,
  addBackup,
  addRestore,
  addPrintlog,
  addSites,
  addTop,
  addProfile,
  addStress,
]

function createProgram(terminal: Terminal): Command {
  const { stdout, stderr } = terminal.surroundings
  const program = new Command('clowder')
    .description('Works on a clowderdb environment, whether it is closed or an application has it open.')
    .version(VERSION, '-V, --version', 'print the version')
    .helpOption('--help', 'print help')
    .helpCommand('help [command]', "print a command's help")
    .addOption(homeOption())
    .enablePositionalOptions()
    .exitOverride()
    .configureOutput({
      writeOut: (text) => stdout.write(text),
      writeErr: (text) => stderr.write(text),
      outputError: (text) => terminal.warn(text.replace(/^error: |\n$/g, '').replace('\n(', ' (')),
    })
  for (const add of COMMANDS) add(program, terminal)
  return program
}

/** Runs a command line, given without the program's name, and returns its exit code. */
export async function runCommand(args: readonly string[], surroundings: Surroundings): Promise<ExitCode> {
  const terminal = new Terminal(surroundings)
  try {
    await createProgram(terminal).parseAsync(args, { from: 'user' })
    return terminal.exitCode
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? ExitCode.Success : ExitCode.BadInput
    const exitCode = surroundings.signal.aborted ? ExitCode.Interrupted : exitCodeOf(error)
    if (exitCode === ExitCode.Interrupted) terminal.warn('interrupted')
    else if (exitCode !== ExitCode.OutputClosed) terminal.warn(messageOf(error))
    return exitCode
  } finally {
    terminal.clearProgress()
  }
}
