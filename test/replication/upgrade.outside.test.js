import fs from 'node:fs'
import path from 'node:path'
import { beforeAll, describe, expect, test } from 'vitest'
import { scratchDirectory } from '../support/environments.js'
import { buildFirstRelease, hasFirstRelease } from '../support/first-release.js'
import { PATIENCE_MS } from '../support/waiting.js'
import { natsNetwork, tcpNetwork } from './managed-group.js'
import { allCaughtUp, busyMaster, expectAllHold, SITE_SCRIPT, SiteProcess } from './processes.js'

const IDS = [0, 1, 2]

describe.skipIf(!hasFirstRelease)(
  'a group of release 0.1.0 is upgraded one site at a time while it takes writes',
  () => {
    let oldScript
    beforeAll(() => {
      const directory = buildFirstRelease()
      fs.copyFileSync(SITE_SCRIPT, (oldScript = path.join(directory, 'site-process.js')))
      return () => fs.rmSync(directory, { recursive: true })
    })

    test.for([
      ['TCP', tcpNetwork],
      ['NATS', natsNetwork],
    ])('over %s', async ([, makeNetwork]) => {
      const network = await makeNetwork(4)
      const homes = IDS.map(() => scratchDirectory())
      const receipts = []
      // Site 2 is upgraded last and never wins, so each release is the other's master for a while.
      const join = { ...network.optionsFor(IDS), secret: 'secret', ackTimeoutMs: PATIENCE_MS }
      const start = (envId, script) =>
        new SiteProcess(homes[envId], { ...join, envId, priority: envId === 2 ? 0 : 100 }, receipts, script)
      const sites = IDS.map((id) => start(id, oldScript))
      async function upgrade(id) {
        await sites[id].close()
        await busyMaster(sites.toSpliced(id, 1), 20)
        sites[id] = start(id)
        await allCaughtUp(sites)
        return busyMaster(sites, 20)
      }

      await allCaughtUp(sites)
      const oldMaster = await busyMaster(sites, 20)
      expect(await oldMaster.ask('handOver')).toBe('no such call')
      await upgrade(1 - oldMaster.id)
      const newMaster = await upgrade(oldMaster.id)
      expect(await newMaster.ask('addSite', 3, network.addressOf(3))).toBe('DB_VERSION_MISMATCH')
      expect(await (await upgrade(2)).ask('handOver')).toBe('done')
      await busyMaster(sites, 20)
      await expectAllHold(sites, receipts)
    })
  },
)
