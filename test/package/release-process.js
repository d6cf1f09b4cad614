// Writes or checks the databases of format 1, on whichever release this file has been put into.
// Usage: node release-process.js close|kill HOME, or check HOME..., which prints the outcome for each.
import assert from 'node:assert/strict'
import { open } from 'clowderdb'
import { DATABASES, XID } from '../faults/fixtures/contents.js'

/** Calls that release 0.1.0 lacks, and that store nothing new. They leave the records as they were. */
async function useNewCalls(env, btree) {
  await btree.increment(['extra', 1])
  await btree.update(['extra', 2], () => 'large '.repeat(2000))
  await btree.deleteRange({ prefix: ['extra'] })
  await (await env.openDatabase('bytes')).putStream(Buffer.from('extra'), [Buffer.alloc(300_000)])
  await (await env.openDatabase('bytes')).delete(Buffer.from('extra'))
  await env.renameDatabase('hash', 'renamed')
  await env.renameDatabase('renamed', 'hash')
  for (const name of Object.keys(DATABASES)) await (await env.openDatabase(name)).compact()
}

async function write(home, ending) {
  const env = await open(home, { durability: 'write' })
  async function writeHalves(half) {
    for (const [name, [options, records]] of Object.entries(DATABASES)) {
      const db = await env.openDatabase(name, { pageSize: 512, ...options })
      for (const [key, value] of half(records, Math.floor(records.length / 2))) {
        await (db.type === 'recno' || db.type === 'queue' ? db.append(value) : db.put(key, value))
      }
    }
  }
  await writeHalves((records, middle) => records.slice(0, middle))
  const btree = await env.openDatabase('btree')
  if (btree.compact) await useNewCalls(env, btree)
  await env.checkpoint()
  await writeHalves((records, middle) => records.slice(middle))
  const [unfinished, prepared] = [env.begin(), env.begin()]
  await btree.delete('key 001', { txn: unfinished })
  await btree.put(XID, XID, { txn: prepared })
  await prepared.prepare(XID)
  if (ending === 'close') await env.close()
  else process.kill(process.pid, 'SIGKILL')
}

async function check(home) {
  const env = await open(home, { create: false })
  assert.deepEqual(await env.listDatabases(), Object.keys(DATABASES).sort())
  for (const [name, [, records]] of Object.entries(DATABASES)) {
    const found = Array.from((await env.openDatabase(name)).rangeSync(), ({ key, value }) => [key, value])
    assert.deepEqual(new Set(found), new Set(records), name)
  }
  const [prepared] = await env.recoverPrepared()
  await prepared.commit()
  assert.equal(await (await env.openDatabase('btree')).get(XID), XID)
  assert.deepEqual(await env.verify(), { problems: [] })
  await env.close()
  return 'whole'
}

const [command, ...homes] = process.argv.slice(2)
if (command !== 'check') await write(homes[0], command)
else for (const home of homes) console.log(await check(home).catch((error) => error.message.replaceAll('\n', ' ')))
