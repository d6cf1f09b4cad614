// One measurement of one Node store, in a process of its own. The result goes to descriptor 3, as JSON.
import { writeSync } from 'node:fs'
import { Missing } from './data.js'

const job = JSON.parse(process.argv[2])

function finish(result) {
  writeSync(3, JSON.stringify(result))
  process.exit()
}

try {
  const module = await import(`./${job.module}.js`)
  finish(await module[job.run](job))
} catch (error) {
  if (error instanceof Missing) finish({ error: error.message, missing: true })
  console.error(error)
  finish({ error: String(error?.message ?? error) })
}
