import { Readable } from 'node:stream'
import type { Command } from 'commander'
import { printable, quote } from '../../../common/printable.js'
import type { Connection } from '../../connection/connection.js'
import type { ResultOf } from '../../operations/index.js'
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

interface RangeOptions {
  prefix?: string
  jsonKey?: boolean
}

interface CountOptions extends RangeOptions {
  index?: string
}

interface ListOptions extends CountOptions {
  long?: boolean
  json?: boolean
  limit?: number
}

const recordCommand = (program: Command, name: string): Command =>
  environmentCommand(program, name)
    .argument('<name>', 'the database')
    .argument('<key>', 'a string, or a record number')
    .option('--json-key', 'the key is JSON, such as 42 or ["user",42]')

const withPrefix = (command: Command): Command =>
  command
    .option('--prefix <prefix>', 'only the keys that start so')
    .option('--json-key', 'the key or prefix is JSON, such as ["user"]')

/** What to add to a report that nothing was found under this text. */
function jsonAdvice(text: string, jsonKey: boolean | undefined, hasTypedKeys: boolean): string {
  const mayBeJson = hasTypedKeys && !jsonKey && /^(-?\d|[[{]|true$|false$)/.test(text)
  return mayBeJson ? ' as a string. For a key of another type, use --json-key.' : ''
}

function reportMissing(
  terminal: Terminal,
  name: string,
  key: string,
  jsonKey: boolean | undefined,
  hasTypedKeys: boolean,
): void {
  terminal.exitCode = ExitCode.No
  terminal.warn(`${quote(name)} has no key ${jsonKey ? key : quote(key)}${jsonAdvice(key, jsonKey, hasTypedKeys)}`)
}

function adviseOnPrefix(terminal: Terminal, { prefix = '', jsonKey }: RangeOptions, found: ResultOf<'count'>): void {
  const advice = found.count === 0 && jsonAdvice(prefix, jsonKey, found.hasTypedKeys)
  if (advice) terminal.warn(`no key starts with ${quote(prefix)}${advice}`)
}

export function addGet(program: Command, terminal: Terminal): void {
  const command = recordCommand(program, 'get')
    .description("print a key's value")
    .option('--json', 'print text and bytes as JSON too')
    .action((name: string, key: string, { jsonKey, json }: RecordOptions) =>
      useEnvironment(command, terminal, async (connection) => {
        const forTerminal = terminal.surroundings.stdout.isTTY
        const args = { name, key, isKeyJson: jsonKey, isValueJson: json, forTerminal }
        const { isFound, hasTypedKeys } = await connection.call('get', args, { output: terminal.write })
        if (!isFound) reportMissing(terminal, name, key, jsonKey, hasTypedKeys)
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

export function addDelete(program: Command, terminal: Terminal): void {
  const command = withPrefix(environmentCommand(program, 'delete'))
    .description('delete a key, or all keys with a prefix')
    .argument('<name>', 'the database')
    .argument('[key]', 'a string, or a record number')
    .action((name: string, key: string | undefined, options: RangeOptions) =>
      useEnvironment(command, terminal, async (connection) => {
        const { prefix, jsonKey } = options
        const deleted = await connection.call('delete', { name, key, prefix, isKeyJson: jsonKey })
        if (key === undefined) await terminal.print([String(deleted.count)])
        else if (deleted.count === 0) reportMissing(terminal, name, key, jsonKey, deleted.hasTypedKeys)
        adviseOnPrefix(terminal, options, deleted)
      }),
    )
}

export function addCount(program: Command, terminal: Terminal): void {
  const command = withPrefix(environmentCommand(program, 'count'))
    .description("count a database's records")
    .argument('<name>', 'the database')
    .option('--index <index>', "count this index's entries; --prefix is then of index keys")
    .action((name: string, options: CountOptions) =>
      useEnvironment(command, terminal, async (connection) => {
        const { prefix, jsonKey, index } = options
        const found = await connection.call('count', { name, prefix, isKeyJson: jsonKey, index })
        await terminal.print([String(found.count)])
        adviseOnPrefix(terminal, options, found)
      }),
    )
}

export function addLs(program: Command, terminal: Terminal): void {
  const command = withPrefix(environmentCommand(program, 'ls'))
    .description('list the databases, or the keys of one')
    .argument('[name]', 'the database')
    .option('-l, --long', "show each database's settings")
    .option('--json', 'print JSON, a line for each')
    .option('--index <index>', "list this index's keys, each with its record's key; --prefix is then of index keys")
    .option('--limit <count>', 'stop after this many', wholeNumber)
    .action((name: string | undefined, options: ListOptions) => {
      const { prefix, jsonKey, limit, json, long, index } = options
      if (index !== undefined && (name === undefined || long))
        command.error("--index lists one of a database's indexes. Give the database's name, and no -l")
      if (prefix !== undefined && (name === undefined || long))
        command.error("--prefix selects a database's keys. Give its name, and no -l")
      return useEnvironment(command, terminal, async (connection) => {
        if (name === undefined || long) return listDatabases(connection, terminal, name, options)
        const args = { name, prefix, isKeyJson: jsonKey, limit, isJson: json, index }
        adviseOnPrefix(terminal, options, await connection.call('keys', args, { output: terminal.write }))
      })
    })
}

async function listDatabases(
  connection: Connection,
  terminal: Terminal,
  only: string | undefined,
  { long, json, limit }: ListOptions,
): Promise<void> {
  const lines = (await connection.call('databases', { name: only })).slice(0, limit).map((database) => {
    const { name, type, indexes = {}, ...settings } = database
    if (json) return printable(JSON.stringify(database))
    const details = Object.entries(settings).map(([option, value]) => `${option}=${value}`)
    for (const [index, definition] of Object.entries(indexes))
      details.push(printable(`index=${JSON.stringify({ name: index, ...definition })}`))
    return long ? `${printable(name)}\t${type}\t${details.join(' ')}` : printable(name)
  })
  await terminal.print(lines)
}
