import type { Command } from 'commander'
import { environmentCommand, useEnvironment } from '../environment.js'
import type { Terminal } from '../terminal.js'

export function addCheckpoint(program: Command, terminal: Terminal): void {
  const command = environmentCommand(program, 'checkpoint')
    .description('write every changed page, so that recovery has nothing to redo')
    .action(() => useEnvironment(command, terminal, (connection) => connection.call('checkpoint', {})))
}
