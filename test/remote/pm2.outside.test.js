// The real pm2, from .ci/tools.
import { execFile } from 'node:child_process'
import fs from 'node:fs'
import path from 'node:path'
import { promisify } from 'node:util'
import { onTestFinished, test } from 'vitest'
import { freePorts } from '../replication/network/helpers.js'
import { ROOT } from '../support/application.js'
import { scratchDirectory } from '../support/environments.js'
import { exampleFile, expectNoOutage } from './visitors.js'

const PM2 = process.env.PM2 ?? path.join(ROOT, '.ci/tools/node_modules/pm2/bin/pm2')

test('the example answers every request through `pm2 reload`', async () => {
  const home = scratchDirectory()
  const [port] = await freePorts(1)
  // A home of its own keeps it from any other pm2. The file and the variables keep it off the network.
  fs.writeFileSync(path.join(home, 'touch'), '')
  const quiet = { PM2_DISCRETE_MODE: 'true', PM2_DISABLE_VERSION_CHECK: 'true', PM2_NO_INTERACTION: 'true' }
  const env = { PATH: process.env.PATH, HOME: home, PM2_HOME: home, DATA: scratchDirectory(), PORT: port, ...quiet }
  const pm2 = (...args) => promisify(execFile)(process.execPath, [PM2, ...args], { env, cwd: home })
  onTestFinished(() => pm2('kill'))
  await pm2('start', exampleFile('ecosystem.config.cjs'))
  await expectNoOutage(port, () => pm2('reload', 'visits'))
})
