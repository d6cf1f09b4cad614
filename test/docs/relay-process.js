// Counts up in a database and relays its feed, until it is killed. Given a count, it kills itself after publishing that
// many commits, before it has acknowledged the last.
import { setTimeout as sleep } from 'node:timers/promises'
import { connect } from '@nats-io/transport-node'
import { open } from 'clowderdb'
import { relay } from '../../docs/examples/jetstream-relay.js'

const [home, servers, diesAfter] = process.argv.slice(2)
process.stdin.on('end', () => process.exit(1)).resume()
const env = await open(home)
const db = await env.openDatabase('counts', { changeFeed: true })
let acknowledgements = 0
const watched = {
  changes(options) {
    const feed = env.changes(options)
    const acknowledge = feed.acknowledge.bind(feed)
    feed.acknowledge = (position) => {
      if (++acknowledgements === Number(diesAfter)) process.kill(process.pid, 'SIGKILL')
      if (acknowledgements === 1) console.log('relaying')
      return acknowledge(position)
    }
    return feed
  },
}
const connection = await connect({ servers })
void relay(watched, connection, { databases: ['counts'], stream: 'counts', subject: 'counts' })
while (env.logStat().consumers.length === 0) await new Promise(setImmediate)
for (; ; await sleep(5)) await db.put('count', ((await db.get('count')) ?? 0) + 1)
