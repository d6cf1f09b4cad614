import type { Command } from 'commander'
import type { SiteStat } from '../../../api/types/index.js'
import { ClowderError } from '../../../common/errors.js'
import { printable } from '../../../common/printable.js'
import type { SitesArgs } from '../../operations/sites.js'
import { wholeNumber } from '../arguments.js'
import { environmentCommand, useEnvironment } from '../environment.js'
import type { Terminal } from '../terminal.js'

const ACTIONS = new Map<string, SitesArgs['change']>([
  ['add', 'add'],
  ['remove', 'remove'],
  ['hand-over', 'handOver'],
])

function tableOf(sites: SiteStat[]): string[] {
  const rows = sites.map(({ envId, role, isConnected, lagBytes, address }) =>
    [envId, role, isConnected ? 'yes' : 'no', lagBytes ?? '-', printable(address ?? '-')].map(String),
  )
  rows.unshift(['site', 'role', 'connected', 'lag bytes', 'address'])
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)))
  return rows.map((row) =>
    row
      .map((text, column) => text.padEnd(widths[column]))
      .join('  ')
      .trimEnd(),
  )
}

export function addSites(program: Command, terminal: Terminal): void {
  const command = environmentCommand(program, 'sites')
    .description("list a running site's replication group or, on its master, change it")
    .argument('[action]', 'add, remove or hand-over')
    .argument('[id]', "the site's id; without one, hand-over picks the best placed", wholeNumber)
    .argument('[address]', 'for add over TCP: host:port')
    .option('--json', 'print JSON')
    .action(
      (
        action: string | undefined,
        envId: number | undefined,
        address: string | undefined,
        { json }: { json?: boolean },
      ) => {
        const change = action === undefined ? undefined : ACTIONS.get(action)
        if (action !== undefined && !change)
          command.error(`the action must be add, remove or hand-over, not '${action}'`)
        if (change && change !== 'handOver' && envId === undefined) command.error(`${action} needs the id of a site`)
        if (change !== 'add' && address !== undefined) command.error(`${action} takes no address`)
        return useEnvironment(command, terminal, async (connection) => {
          const sites = connection.isLive ? await connection.call('sites', { change, envId, address }) : []
          if (sites.length === 0) {
            throw new ClowderError('ENOENT', 'no application has joined a group with this environment. Start it first.')
          }
          await terminal.print(json ? [JSON.stringify(sites)] : tableOf(sites))
        })
      },
    )
}
