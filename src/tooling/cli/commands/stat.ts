import { InvalidArgumentError, type Command } from 'commander'
import type { Connection } from '../../connection/connection.js'
import type { Subsystem } from '../../operations/stat.js'
import { environmentCommand, useEnvironment } from '../environment.js'
import type { Terminal } from '../terminal.js'

type StatOptions = Partial<Record<Exclude<Subsystem, 'lockTable'> | 'fast' | 'clear' | 'json', boolean>> & {
  lockTable?: string
  database?: string
}

const SUBSYSTEMS: Subsystem[] = ['environment', 'log', 'lock', 'lockTable', 'buffer', 'rep', 'txn']

/** db_stat's letters pick parts of the table. Here each gives all of it. */
function tableParts(letters: string): string {
  if (!/^[Aclop]+$/.test(letters)) throw new InvalidArgumentError('Use -C A.')
  return letters
}

export function addStat(program: Command, terminal: Terminal): void {
  const command = environmentCommand(program, 'stat')
    .description("print statistics, in db_stat's layout")
    .option('-c, --lock', 'locks')
    .option('-C, --lock-table <A>', 'locks, with every locker and lock', tableParts)
    .option('-t, --txn', 'transactions')
    .option('-m, --buffer', 'the cache')
    .option('-l, --log', 'the log')
    .option('-r, --rep', 'replication')
    .option('-e, --environment', 'the environment and its actors (the default)')
    .option('-d, --database <name>', 'a database')
    .option('-f, --fast', 'with -d: only what takes no traversal')
    .option('-Z, --clear', 'start the counters again after printing them')
    .option('--json', 'print JSON')
    .action((options: StatOptions) => {
      if (options.fast && options.database === undefined) command.error('-f goes with -d')
      return useEnvironment(command, terminal, (connection) => stat(connection, terminal, options))
    })
}

async function stat(connection: Connection, terminal: Terminal, options: StatOptions): Promise<void> {
  const { database, fast, clear, json } = options
  const subsystems = SUBSYSTEMS.filter((name) => options[name] || (name === 'lock' && options.lockTable))
  if (subsystems.length === 0 && database === undefined) subsystems.push('environment')
  const stats = await connection.call('stat', { subsystems, database, fast, clear })
  const { statJson, statLines } = await import('../stat-text.js')
  await terminal.print(json ? [statJson(stats, connection)] : statLines(stats, connection))
}
