import path from 'node:path'
import { Option, type Command } from 'commander'
import { printable, quote } from '../../../common/printable.js'
import { Directory } from '../../../runtime/fs/directory.js'
import { nodeFileSystem } from '../../../runtime/fs/node-file-system.js'
import { findOwner, inUseError } from '../../../runtime/ownership/index.js'
import type { Connection } from '../../connection/connection.js'
import { throttled } from '../../operations/job.js'
import { environmentCommand, homeOf, useEnvironment } from '../environment.js'
import { ExitCode } from '../exit-codes.js'
import { withOutput } from '../files.js'
import type { Terminal } from '../terminal.js'

interface DumpOptions {
  print?: boolean
  keys?: boolean
  list?: boolean
  file?: string
  berkeley?: boolean
  jsonl?: boolean
  salvage?: boolean
}

export function addDump(program: Command, terminal: Terminal): void {
  const command = environmentCommand(program, 'dump')
    .description("write one database, or all, in db_dump's format or as JSON lines")
    .argument('[name]', 'the database (default: all, with their names)')
    .option('-p, --print', 'write printable characters as they are, not in hex')
    .option('-k, --keys', 'write the numbers of recno and queue records')
    .option('-l, --list', 'list the databases instead')
    .option('-f, --file <file>', 'write to this file')
    .option('--berkeley', 'leave out what Berkeley DB does not know: encodings, indexes and expiry times')
    .addOption(new Option('--jsonl', 'write decoded records as JSON lines').conflicts(['print', 'berkeley', 'list']))
    .addOption(
      new Option('-r, --salvage', 'read a damaged environment without opening it, and say what is skipped').conflicts(
        'list',
      ),
    )
    .action((name: string | undefined, options: DumpOptions) => {
      if (options.list && name !== undefined) command.error('-l lists all the databases, and takes no name')
      if (options.salvage) return dumpDamaged(path.resolve(homeOf(command, terminal)), terminal, name, options)
      return useEnvironment(command, terminal, (connection) => dump(connection, terminal, name, options))
    })
}

const formatOf = ({ jsonl, print }: DumpOptions): 'jsonl' | 'print' | 'bytevalue' =>
  jsonl ? 'jsonl' : print ? 'print' : 'bytevalue'

async function dumpDamaged(
  home: string,
  terminal: Terminal,
  name: string | undefined,
  options: DumpOptions,
): Promise<void> {
  const { salvage } = await import('../../salvage/salvage.js')
  const owner = await findOwner(home)
  if (owner) throw inUseError(home, owner)
  const args = { name, format: formatOf(options), berkeley: options.berkeley }
  const losses = await withOutput(options.file, terminal, (write) =>
    salvage(new Directory(home, nodeFileSystem), args, {
      write,
      progress: throttled(terminal.progress),
      warn: (message) => terminal.warn(message),
      signal: terminal.surroundings.signal,
    }),
  )
  if (losses > 0) terminal.exitCode = ExitCode.No
}

async function dump(
  connection: Connection,
  terminal: Terminal,
  name: string | undefined,
  { print, keys, list, file, berkeley, jsonl }: DumpOptions,
): Promise<void> {
  if (list) {
    const lines = (await connection.call('databases', {})).map((database) => `${printable(database.name)}\n`)
    return withOutput(file, terminal, (output) => output(Buffer.from(lines.join(''))))
  }
  const format = formatOf({ jsonl, print })
  const { renumbered } = await withOutput(file, terminal, (output) =>
    connection.call('dump', { name, format, keys, berkeley }, { output, progress: terminal.progress }),
  )
  for (const each of renumbered) {
    terminal.warn(`warning: loading this dump will number the records of ${quote(each)} anew. To keep them, use -k.`)
  }
}
