// One site of a group of three: node site.js ID DIRECTORY PORT1 PORT2 PORT3, with the secret in CLOWDER_SECRET.
// Whichever site is master counts upward.
import { setTimeout as sleep } from 'node:timers/promises'
import { open } from 'clowderdb'

const [id, home, ...ports] = process.argv.slice(2)
const env = await open(home)
const say = (text) => console.log(`site ${id}: ${text}`)

async function count() {
  const counters = await env.openDatabase('counters')
  for (;;) {
    const value = await env.transaction(async (txn) => {
      const next = ((await counters.get('ticks', { txn, forUpdate: true })) ?? 0) + 1
      await counters.put('ticks', next, { txn })
      return next
    })
    say(`committed ${value}`)
    await sleep(100)
  }
}

env.replication.on('master', () => {
  say('is master')
  count().catch((error) => {
    // Each of these means that this site has lost the group. Another takes over, if there is a majority.
    if (!error.code?.startsWith('DB_REP_')) throw error
    say(`stops writing: ${error.code}`)
  })
})
env.replication.on('newMaster', (masterId) => say(`follows site ${masterId}`))
env.replication.on('startupDone', async () => {
  const hasCounted = (await env.listDatabases()).includes('counters')
  const ticks = hasCounted && (await (await env.openDatabase('counters')).get('ticks'))
  say(`has caught up, at ${ticks || 0}`)
})

await env.replication.join({
  envId: Number(id),
  secret: process.env.CLOWDER_SECRET,
  sites: Object.fromEntries(ports.map((port, index) => [index + 1, `127.0.0.1:${port}`])),
})
