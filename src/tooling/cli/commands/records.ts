import { Readable } from 'node:stream'
import type { Command } from 'commander'
import { printable, quote } from '../../../common/printable.js'
import type { Connection } from '../../connection/connection.js'
import { wholeNumber } from '../arguments.js'
import { environmentCommand, useEnvironment, useEnvironmentWithInput } from '../environment.js'
import { ExitCode } from '../exit-codes.js'
import { inputOf } from '../files.js'
import type { Terminal } from '../terminal.js'

interface RecordOptions {
  jsonKey?: boolean
  json?: boolean
  overwrite?: boolean
}

interface ListOptions {
  long?: boolean
  json?: boolean
  limit?: number
}

const recordCommand = (program: Command, name: string): Command =>
  environmentCommand(program, name)
    .argument('<name>', 'the database')
    .argument('<key>', 'a string, or a record number')
    .option('--json-key', 'the key is JSON, such as 42 or ["user",42]')

export function addGet(program: Command, terminal: Terminal): void {
  const command = recordCommand(program, 'get')
    .description("print a key's value")
    .option('--json', 'print text and bytes as JSON too')
    .action((name: string, key: string, { jsonKey, json }: RecordOptions) =>
      useEnvironment(command, terminal, async (connection) => {
        const forTerminal = terminal.surroundings.stdout.isTTY
        const args = { name, key, isKeyJson: jsonKey, isValueJson: json, forTerminal }
        const { isFound, hasTypedKeys } = await connection.call('get', args, { output: terminal.write })
        if (isFound) return
        const mayBeJson = hasTypedKeys && !jsonKey && /^(-?\d|[[{]|true$|false$)/.test(key)
        const advice = mayBeJson ? ' as a string. For a key of another type, use --json-key.' : ''
        terminal.exitCode = ExitCode.No
        terminal.warn(`${quote(name)} has no key ${jsonKey ? key : quote(key)}${advice}`)
      }),
    )
}

export function addPut(program: Command, terminal: Terminal): void {
  const command = recordCommand(program, 'put')
    .description('store a value')
    .argument('[value]', 'a string (default: standard input)')
    .option('--json', 'the value is JSON')
    .option('-n, --no-overwrite', 'fail if the key exists')
    .action((name: string, key: string, value: string | undefined, { jsonKey, json, overwrite }: RecordOptions) => {
      const stream = value === undefined ? terminal.surroundings.stdin : Readable.from([Buffer.from(value)])
      const args = { name, key, isKeyJson: jsonKey, isValueJson: json, noOverwrite: !overwrite }
      return useEnvironmentWithInput(
        command,
        terminal,
        inputOf('standard input', stream, value === undefined),
        (connection, { input }) => connection.call('put', args, { input }),
        { open: { create: true } },
      )
    })
}

export function addLs(program: Command, terminal: Terminal): void {
  const command = environmentCommand(program, 'ls')
    .description('list the databases, or the keys of one')
    .argument('[name]', 'the database')
    .option('-l, --long', "show each database's settings")
    .option('--json', 'print JSON, a line for each')
    .option('--limit <count>', 'stop after this many', wholeNumber)
    .action((name: string | undefined, options: ListOptions) =>
      useEnvironment(command, terminal, (connection) =>
        name === undefined || options.long
          ? listDatabases(connection, terminal, name, options)
          : connection.call('keys', { name, limit: options.limit, isJson: options.json }, { output: terminal.write }),
      ),
    )
}

async function listDatabases(
  connection: Connection,
  terminal: Terminal,
  only: string | undefined,
  { long, json, limit }: ListOptions,
): Promise<void> {
  const lines = (await connection.call('databases', { name: only })).slice(0, limit).map((database) => {
    const { name, type, ...settings } = database
    if (json) return printable(JSON.stringify(database))
    const details = Object.entries(settings).map(([option, value]) => `${option}=${value}`)
    return long ? `${printable(name)}\t${type}\t${details.join(' ')}` : printable(name)
  })
  await terminal.print(lines)
}
