// Runs the README's example and the shop in a project that has installed the package.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import { createRequire } from 'node:module'
import path from 'node:path'
import { createInterface } from 'node:readline'
import { pathToFileURL } from 'node:url'
import { expect, onTestFinished } from 'vitest'
import { read } from '../docs/pages.js'
import { ADMIN_TOKEN, call } from '../docs/shop-client.js'
import { ROOT, runIn } from '../support/application.js'
import { scratchDirectory } from '../support/environments.js'

export const README_EXAMPLE = /```js\n([^]*?)```/.exec(read('README.md'))[1]
export const NODE_24 = path.join(ROOT, '.ci/tools/node_modules/node/bin/node')

const TSX = pathToFileURL(createRequire(import.meta.url).resolve('tsx')).href

/** Each with the flags by which it loads TypeScript. */
export const NODES = [
  ['this Node', [process.execPath, '--import', TSX]],
  ['Node 24', [NODE_24, '--disable-warning=ExperimentalWarning']],
]

/** They go into the project's folder `examples`. */
export function copyExamples(project) {
  const folder = path.join(project, 'examples')
  fs.cpSync(path.join(ROOT, 'docs/examples/shop'), folder, {
    recursive: true,
    filter: (file) => !file.endsWith('.test.ts'),
  })
  fs.writeFileSync(path.join(folder, 'package.json'), '{ "type": "module" }')
  fs.writeFileSync(path.join(folder, 'readme.js'), README_EXAMPLE)
  return folder
}

export async function expectExamplesRun(folder, [node, ...flags]) {
  const readme = await runIn(scratchDirectory(), node, [path.join(folder, 'readme.js')])
  expect(readme).toEqual({ status: 0, stdout: 'alice 70\nbob 30\n', stderr: '' })

  const env = { ...process.env, ADMIN_TOKEN, PORT: '0', DATA: scratchDirectory() }
  const shop = spawn(node, [...flags, 'server.ts'], { cwd: folder, env, stdio: ['ignore', 'pipe', 'inherit'] })
  const exited = once(shop, 'exit')
  onTestFinished(() => void shop.kill('SIGKILL'))
  const lines = createInterface(shop.stdout)[Symbol.asyncIterator]()
  const nextLine = async () => (await lines.next()).value
  const address = `http://127.0.0.1:${/^listening on port (\d+)/.exec(await nextLine())[1]}`

  async function succeed(method, route, token, body) {
    const answer = await call(address, method, `/acme${route}`, token, body)
    expect(answer).toMatchObject({ status: 200 })
    return answer
  }
  const ada = { email: 'ada@example.com', password: 'secret' }
  await succeed('PUT', '', ADMIN_TOKEN)
  await succeed('PUT', '/products/lamp', ADMIN_TOKEN, { price: 10, stock: 3 })
  await succeed('POST', '/users', '', ada)
  const { token } = await succeed('POST', '/sessions', '', ada)
  const { id } = await succeed('POST', '/orders', token, { product: 'lamp', quantity: 2 })
  await succeed('POST', `/orders/${id}/payment`, token)
  expect((await succeed('GET', '/statuses/paid', ADMIN_TOKEN)).orders).toMatchObject([{ id, total: 20 }])
  expect(await nextLine()).toBe(`receipt for order ${id} to "${ada.email}"`)
  shop.kill('SIGINT')
  expect(await exited).toEqual([0, null])
}
