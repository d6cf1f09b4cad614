import { execFile } from 'node:child_process'
import fs from 'node:fs'
import path from 'node:path'
import { PassThrough } from 'node:stream'
import { promisify } from 'node:util'
import { expect, test } from 'vitest'
import { connect } from '../../../dist/src/tooling/connection/connect.js'
import { openEnvironment, scratchDirectory } from '../../support/environments.js'
import { until } from '../../support/waiting.js'
import { BIN, clowder, plainLines, spawnClowder } from './clowder.js'

function shell(script, home, variables) {
  const env = { ...process.env, DB_HOME: home, ...variables }
  const prelude = `set -o pipefail; clowder() { "${process.execPath}" "${BIN}" "$@"; }; `
  return promisify(execFile)('bash', ['-c', prelude + script], { env, timeout: 90_000 })
}

test('dump piped into load works on one closed environment, whichever opens it, and a closed pipe is no error', async () => {
  const home = scratchDirectory()
  await clowder(['load', '-h', home, '-T', 'a'], { input: plainLines(5000) })
  const onceOpened = 'until [ -e "$DB_HOME/.owner/elected" ]; do sleep 0.05; done'
  await shell(`clowder dump a | (${onceOpened}; clowder load b)`, home)
  await shell(`(${onceOpened}; clowder dump a) | clowder load c`, home)
  await shell('cmp <(clowder dump a) <(clowder dump b) && cmp <(clowder dump a) <(clowder dump c)', home)
  await expect(shell('clowder dump | head -1', home)).rejects.toMatchObject({ code: 141, stderr: '' })
})

test('an interrupted load undoes its work', async () => {
  const home = scratchDirectory()
  const { child, result } = spawnClowder(['load', '-h', home, '-T', 'new'])
  await new Promise((taken) => child.stdin.write(plainLines(20_000), taken))
  child.kill('SIGINT')
  expect(await result).toMatchObject({ status: 130, stderr: 'clowder: interrupted\n' })
  expect(await clowder(['ls', '-h', home])).toMatchObject({ status: 0, stdout: '' })
})

test('a load that is killed while it has the environment to itself leaves no record', async () => {
  const home = scratchDirectory()
  const { child, result } = spawnClowder(['load', '-h', home, '-T', 'new'])
  await new Promise((taken) => child.stdin.write(plainLines(50_000), taken))
  child.kill('SIGKILL')
  await result
  expect(await clowder(['dump', '-h', home, '--jsonl'])).toMatchObject({ status: 0, stdout: '' })
})

test('progress shows on a terminal only, and is wiped at the end', async () => {
  const env = await openEnvironment()
  for (const isTTY of [true, false]) {
    const input = new PassThrough()
    const loading = clowder(['load', '-h', env.home, '-T', 'slow'], { input, isTTY })
    await until(() => env.txnStat().active === 1)
    setTimeout(() => input.end(plainLines(2000)), 150)
    const { stderr } = await loading
    expect(stderr.replaceAll('\r\x1b[K', '|')).toMatch(isTTY ? /^(\|loading: [\d,]+ records)+\|$/ : /^$/)
  }
})

test('DB_CONFIG reaches the command: its settings, its warnings and its errors', async () => {
  const home = scratchDirectory()
  const save = (text) => fs.writeFileSync(path.join(home, 'DB_CONFIG'), Buffer.from(`\ufeff${text}`, 'utf16le'))
  save('SET_TX_MAX\t77\r\n\r\nset_lg_bsize 4096 # ignored')
  expect((await shell('clowder put a b c', home)).stderr).toMatch(/^clowder: warning: .* line 3: .*set_lg_bsize.*\n$/)
  expect(JSON.parse((await shell('clowder stat -t --json', home)).stdout).txn.maxTransactions).toBe(77)
  save('\r\nset_tx_mx 77')
  const stderr = expect.stringMatching(/^clowder: EINVAL: .* line 2: .*set_tx_max\?\n$/)
  await expect(shell('clowder stat', home)).rejects.toMatchObject({ code: 2, stderr })
})

test('verify runs beside a writer, and one that is cut off leaves the writer free', async () => {
  const env = await openEnvironment({ cacheSize: 1024 * 1024 })
  const databases = await Promise.all(['a', 'b', 'c'].map((name) => env.openDatabase(name, { pageSize: 512 })))
  let count = 0
  const write = (records) =>
    env.transaction(async (txn) => {
      for (const end = count + records; count < end; count++)
        await databases[count % 3].put(count, 'x'.repeat(90), { txn })
    })
  await write(60_000)
  let verdict
  void clowder(['verify', '-h', env.home, '-j', '3']).then((result) => (verdict = result))
  while (!verdict) await write(20)
  expect(verdict).toMatchObject({ status: 0, stdout: 'databases checked: 3, problems found: 0\n' })

  const connection = await connect(env.home)
  const progress = (text) => / 0 pages/.test(text) || connection.close()
  await connection.call('verify', { threads: 1 }, { progress }).catch(() => undefined)
  await connection.close()
  await write(3000)
  await env.checkpoint()
  expect(env.actorStat()[0].restarts).toBe(0)
})

test('a backup whose tool has died holds no log, and leaves an empty directory', async () => {
  const env = await openEnvironment({ logFileSize: 65536 })
  const database = await env.openDatabase('large', { valueEncoding: 'binary' })
  const connection = await connect(env.home)
  await connection.call('holdLog', {})
  await database.put('key', Buffer.alloc(20_000_000))
  await env.checkpoint()
  expect(env.logStat().files).toBeGreaterThan(300)
  const directory = scratchDirectory()
  const watcher = fs.watch(directory, () => connection.close())
  await connection.call('backup', { directory }).catch(() => undefined)
  watcher.close()
  await expect.poll(() => env.checkpoint().then(() => env.logStat().files)).toBeLessThan(3)
  // If the backup was the quicker, it is whole.
  await until(() => fs.readdirSync(directory).length === 0 || fs.existsSync(`${directory}/control`))
})
