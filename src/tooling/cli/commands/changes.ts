import { Option, type Command } from 'commander'
import { wholeNumber } from '../arguments.js'
import { environmentCommand, useEnvironment } from '../environment.js'
import type { Terminal } from '../terminal.js'

interface ChangesOptions {
  after?: string
  consumer?: string
  maxCommitBytes?: number
  follow: boolean
  position?: boolean
  removeConsumer?: string
}

/** Output and requests for input are handled in order, so each piece says that the lines before it are written. */
const receipts: AsyncIterator<Buffer> = { next: async () => ({ value: Buffer.of(1) }) }

export function addChanges(program: Command, terminal: Terminal): void {
  const feedOptions = ['after', 'consumer', 'follow', 'maxCommitBytes']
  const command = environmentCommand(program, 'changes')
    .description('print the commits to databases that have a change feed, as JSON lines')
    .argument('[names...]', 'the databases')
    .option('--after <position>', 'start after this position (default: where the consumer stopped, or now)')
    .option('--consumer <name>', 'store the place under this name, and go on from there')
    .option('--no-follow', 'end with the latest commit instead of waiting for more')
    .option('--max-commit-bytes <bytes>', 'the most memory that one commit may take', wholeNumber)
    .addOption(new Option('--position', 'print the present position instead').conflicts(feedOptions))
    .addOption(
      new Option('--remove-consumer <name>', 'forget a consumer instead').conflicts([...feedOptions, 'position']),
    )
    .action(
      (names: string[], { follow, position, removeConsumer, after, consumer, maxCommitBytes }: ChangesOptions) => {
        const takesNames = !position && removeConsumer === undefined
        if (takesNames && names.length === 0) command.error('name at least one database')
        if (!takesNames && names.length > 0) command.error('--position and --remove-consumer take no database')
        return useEnvironment(command, terminal, async (connection) => {
          if (position) return terminal.print([await connection.call('position', {})])
          if (removeConsumer !== undefined) return connection.call('removeConsumer', { name: removeConsumer })
          // Waiting would keep the application out of an environment that a command has opened.
          const follows = follow && connection.isLive && !connection.ownerIsTool
          const args = { names, after, consumer, maxCommitBytes, follows }
          return connection.call('changes', args, { input: receipts, output: terminal.write })
        })
      },
    )
}
