import fs from 'node:fs'
import path from 'node:path'
import type { Command } from 'commander'
import { ClowderError, corrupt } from '../../../common/errors.js'
import { nextTurn } from '../../../runtime/clock.js'
import { Directory } from '../../../runtime/fs/directory.js'
import { nodeFileSystem } from '../../../runtime/fs/node-file-system.js'
import { findOwner } from '../../../runtime/ownership/index.js'
import { wholeNumber } from '../arguments.js'
import { environmentCommand, homeOf, useEnvironment } from '../environment.js'
import type { Terminal } from '../terminal.js'

const LINES_PER_WRITE = 512

export function addPrintlog(program: Command, terminal: Terminal): void {
  const command = environmentCommand(program, 'printlog')
    .description("print the log's records, without running recovery")
    .option('-b, --begin <position>', 'start at this position', wholeNumber)
    .option('-e, --end <position>', 'stop after this position', wholeNumber)
    .action(async ({ begin = 0, end = Infinity }: { begin?: number; end?: number }) => {
      const home = path.resolve(homeOf(command, terminal))
      if (!(await findOwner(home))) return printLog(home, terminal, begin, end)
      return useEnvironment(command, terminal, async (connection) => {
        const logEnd = await connection.call('holdLog', {})
        await printLog(home, terminal, begin, Math.min(end, logEnd - 1))
      })
    })
}

async function printLog(home: string, terminal: Terminal, from: number, to: number): Promise<void> {
  const { LogListing } = await import('../../operations/log-listing.js')
  const listing = fs.existsSync(home) ? new LogListing(new Directory(home, nodeFileSystem)) : undefined
  if (!listing?.hasFiles) throw new ClowderError('ENOENT', `there is no log in ${home}`)
  const lines = []
  for (const line of listing.lines(from, to)) {
    if (lines.push(line) < LINES_PER_WRITE) continue
    await terminal.print(lines.splice(0))
    await nextTurn()
    terminal.surroundings.signal.throwIfAborted()
  }
  await terminal.print(lines)
  if (listing.firstDamage) throw corrupt(`the log is damaged in ${listing.firstDamage}`)
}
