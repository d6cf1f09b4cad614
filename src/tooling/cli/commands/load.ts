import { existsSync } from 'node:fs'
import { Option, type Command } from 'commander'
import { quote } from '../../../common/printable.js'
import { DATABASE_TYPES, KEY_ENCODINGS, VALUE_ENCODINGS } from '../../../common/options/choices.js'
import type { Connection } from '../../connection/connection.js'
import type { DatabaseType } from '../../../api/types/index.js'
import { collect } from '../arguments.js'
import { environmentCommand, useEnvironmentWithInput } from '../environment.js'
import { ExitCode } from '../exit-codes.js'
import { withInput, type Input } from '../files.js'
import type { Terminal } from '../terminal.js'

interface LoadOptions {
  overwrite: boolean
  text?: boolean
  jsonl?: boolean
  type?: DatabaseType
  file?: string
  set?: string[]
  keyEncoding?: string
  valueEncoding?: string
}

export function addLoad(program: Command, terminal: Terminal): void {
  const command = environmentCommand(program, 'load')
    .description('read a dump of clowder, db_dump or mdb_dump, plain lines or JSON lines, in one transaction')
    .argument('[name]', 'the database (default: the names in the input)')
    .option('-f, --file <file>', 'read this file, not standard input')
    .option('-n, --no-overwrite', 'leave the keys that exist as they are')
    .option('-T, --text', 'read plain lines: a key, then its value')
    .addOption(new Option('--jsonl', 'read decoded records as JSON lines').conflicts('text'))
    .addOption(new Option('-t, --type <type>', "the database's type").choices(DATABASE_TYPES))
    .addOption(new Option('--key-encoding <name>', 'that of the keys').choices(KEY_ENCODINGS))
    .addOption(new Option('--value-encoding <name>', 'that of the values').choices(VALUE_ENCODINGS))
    .option('-c, --set <keyword=value>', 'overrule a header line, such as db_pagesize=16384', collect)
    .action((name: string | undefined, options: LoadOptions) => {
      // Otherwise it would silently wait for a dump to be typed.
      if (options.file === undefined && name !== undefined && existsSync(name) && terminal.surroundings.stdin.isTTY) {
        command.error(`${quote(name)} would be the database's name. To read that file, put -f before it`)
      }
      const work = (connection: Connection, input: Input) => load(connection, terminal, input, name, options)
      const open = { create: true, logAutoRemove: true }
      return withInput(options.file, terminal, (input) =>
        useEnvironmentWithInput(command, terminal, input, work, { open }),
      )
    })
}

async function load(
  connection: Connection,
  terminal: Terminal,
  { source, input }: Input,
  name: string | undefined,
  { overwrite, text, jsonl, type, set = [], keyEncoding, valueEncoding }: LoadOptions,
): Promise<void> {
  const format = jsonl ? 'jsonl' : text ? 'plain' : 'dump'
  const keywords = [...set]
  if (keyEncoding) keywords.push(`key_encoding=${keyEncoding}`)
  if (valueEncoding) keywords.push(`value_encoding=${valueEncoding}`)
  const {
    loaded,
    skipped,
    firstSkippedLine,
    warnings = [],
  } = await connection.call(
    'load',
    { source, format, name, type, keywords, noOverwrite: !overwrite },
    { input, progress: terminal.progress },
  )
  for (const warning of warnings) terminal.warn(warning)
  if (skipped === 0) return
  terminal.exitCode = ExitCode.No
  terminal.warn(
    `loaded ${loaded}, and skipped ${skipped} that existed, the first at ${source} line ${firstSkippedLine}`,
  )
}
