import { Option, type Command } from 'commander'
import { printable, quote } from '../../../common/printable.js'
import type { Connection } from '../../connection/connection.js'
import { environmentCommand, useEnvironment } from '../environment.js'
import { withOutput } from '../files.js'
import type { Terminal } from '../terminal.js'

interface DumpOptions {
  print?: boolean
  keys?: boolean
  list?: boolean
  file?: string
  berkeley?: boolean
  jsonl?: boolean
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
    .action((name: string | undefined, options: DumpOptions) => {
      if (options.list && name !== undefined) command.error('-l lists all the databases, and takes no name')
      return useEnvironment(command, terminal, (connection) => dump(connection, terminal, name, options))
    })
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
  const format = jsonl ? 'jsonl' : print ? 'print' : 'bytevalue'
  const { renumbered } = await withOutput(file, terminal, (output) =>
    connection.call('dump', { name, format, keys, berkeley }, { output, progress: terminal.progress }),
  )
  for (const each of renumbered) {
    terminal.warn(`warning: loading this dump will number the records of ${quote(each)} anew. To keep them, use -k.`)
  }
}
