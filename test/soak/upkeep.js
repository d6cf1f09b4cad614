// What an operator's cron jobs do to the running shop: compact, verify, back up, rehearse a restore, prune the archive.
import { execFile } from 'node:child_process'
import fs from 'node:fs'
import path from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { open, restore } from 'clowderdb'
import { audit, failOn } from './audit.js'
import { PATIENCE_MS } from './pacing.js'

const COMMAND = fileURLToPath(new URL('../../dist/bin/clowder.js', import.meta.url))
const EXIT_TRY_AGAIN = 4

const remove = (file) => fs.promises.rm(file, { recursive: true, force: true })
const logFilesIn = (directory) =>
  fs
    .readdirSync(directory)
    .filter((name) => name.startsWith('log.'))
    .sort()

export async function auditDirectory(home, ledgers, at) {
  const env = await open(home, { create: false })
  try {
    failOn([...(await env.verify()).problems, ...(await audit(env, ledgers, at))], `${home} is wrong`)
  } finally {
    await env.close()
  }
}

export class Upkeep {
  #backups = []

  constructor({ directory, archive, cluster, counts, ledgers }) {
    Object.assign(this, { directory, archive, cluster, counts, ledgers })
  }

  async compact() {
    if (await this.#run('compact', 'orders')) this.counts.compactions++
  }

  async verify() {
    if (await this.#run('verify')) this.counts.verifications++
  }

  /** Then restores each earlier backup to the moment at which this one began, and drops it. */
  async backUp() {
    const [at, owner] = [Date.now(), await this.cluster.owner()]
    const backup = path.join(this.directory, `backup-${at}`)
    if (!(await this.#run('backup', backup))) return remove(backup)
    this.counts.backups++
    this.#backups.push(backup)
    // A backup waits for the archive, unless the command has had to open the directory itself.
    if (!owner || owner !== (await this.cluster.owner())) return
    for (const earlier of this.#backups.splice(0, this.#backups.length - 1)) await this.#rehearse(earlier, at)

    const [first] = logFilesIn(backup)
    const earlier = logFilesIn(this.archive).filter((name) => name < first)
    for (const name of earlier.slice(0, -1)) await remove(path.join(this.archive, name))
  }

  async #rehearse(backup, at) {
    const to = path.join(this.directory, 'restored')
    await restore({ backup, logArchive: this.archive, to, until: new Date(at) })
    await auditDirectory(to, this.ledgers, at)
    this.counts.restores++
    await Promise.all([remove(to), remove(backup)])
    // A tenant that outlasts its ledger fails the audit, so its purge may take this long.
    for (const ledger of this.ledgers) if (ledger.deletionSentAt < at - PATIENCE_MS) this.ledgers.delete(ledger)
  }

  /** Resolves to false if the owner was killed under it. */
  async #run(command, ...args) {
    const startedAt = Date.now()
    try {
      const line = [COMMAND, command, '-h', this.cluster.home, ...args]
      await this.cluster.duringCommand(() => promisify(execFile)(process.execPath, line, { timeout: PATIENCE_MS }))
      return true
    } catch (error) {
      if (!this.cluster.wasDisturbedSince(startedAt) || error.code !== EXIT_TRY_AGAIN) throw error
      this.counts.commandsCutOff++
      return false
    }
  }
}
