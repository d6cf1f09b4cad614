import path from 'node:path'
import type { Command } from 'commander'
import { printable, quote } from '../../../common/printable.js'
import { wholeNumber } from '../arguments.js'
import { environmentCommand, useEnvironment } from '../environment.js'
import { ExitCode } from '../exit-codes.js'
import type { Terminal } from '../terminal.js'

export function addVerify(program: Command, terminal: Terminal): void {
  const command = environmentCommand(program, 'verify')
    .description('check every page, tree and free list')
    .argument('[names...]', 'the databases (default: all)')
    .option('-j, --threads <count>', 'how many to check at once (default: one for each core)', wholeNumber)
    .option('-q, --quiet', 'print nothing, and only set the exit code')
    .action((names: string[], { threads, quiet }: { threads?: number; quiet?: boolean }) =>
      useEnvironment(command, terminal, async (connection) => {
        const { progress } = terminal
        const { databases, problems } = await connection.call('verify', { names, threads }, { progress })
        if (problems.length > 0) terminal.exitCode = ExitCode.No
        const summary = `databases checked: ${databases}, problems found: ${problems.length}`
        if (!quiet) await terminal.print([...problems.map(printable), summary])
      }),
    )
}

export function addRecover(program: Command, terminal: Terminal): void {
  const command = environmentCommand(program, 'recover')
    .description('run recovery now, and list the prepared transactions')
    .action(() => {
      terminal.progress('recovering')
      return useEnvironment(command, terminal, async (connection) => {
        const { txn } = await connection.call('stat', { subsystems: ['txn'] })
        const prepared = txn!.transactions.filter(({ status }) => status === 'prepared')
        await terminal.print([
          connection.isLive
            ? `process ${connection.pid} has the environment open, and recovered it then`
            : 'the environment is recovered',
          ...prepared.map(({ id, xid, name }) => {
            const named = name === undefined ? '' : ` (${quote(name)})`
            return `transaction ${id}${named} is prepared, with xid ${Buffer.from(xid!).toString('hex')}`
          }),
        ])
      })
    })
}

export function addCheckpoint(program: Command, terminal: Terminal): void {
  const command = environmentCommand(program, 'checkpoint')
    .description('write every changed page, so that recovery has nothing to redo')
    .option('-1, --once', 'as db_checkpoint -1, which is what it always does')
    .action(() => {
      terminal.progress('writing a checkpoint')
      return useEnvironment(command, terminal, (connection) => connection.call('checkpoint', {}))
    })
}

export function addCompact(program: Command, terminal: Terminal): void {
  const command = environmentCommand(program, 'compact')
    .description('give free space back to the file system while others read and write')
    .argument('[names...]', 'the databases (default: all)')
    .action((names: string[]) =>
      useEnvironment(command, terminal, async (connection) => {
        const all = async (): Promise<string[]> => (await connection.call('databases', {})).map(({ name }) => name)
        for (const name of names.length > 0 ? names : await all()) {
          const sizes = await connection.call('compact', { name }, { progress: terminal.progress })
          await terminal.print([`${quote(name)}: ${sizes.bytesBefore} bytes before, ${sizes.bytesAfter} after`])
        }
      }),
    )
}

export function addBackup(program: Command, terminal: Terminal): void {
  const command = environmentCommand(program, 'backup')
    .description('make a consistent copy while writers go on')
    .argument('[directory]', 'where to put it: a new or empty directory')
    .option('-b, --backup-dir <directory>', 'the same, as db_hotbackup takes it')
    .action((given: string | undefined, { backupDir }: { backupDir?: string }) => {
      if (!given === !backupDir) command.error('give one directory to put the backup in')
      const directory = path.resolve(given || backupDir!)
      return useEnvironment(command, terminal, (connection) =>
        connection.call('backup', { directory }, { progress: terminal.progress }),
      )
    })
}
