import fs from 'node:fs'
import { build } from 'esbuild'

const BANNER = "'use strict'\nconst moduleUrl = require('node:url').pathToFileURL(__filename).href"

// Four threads start before `open` returns. Each starts in half the time from one CommonJS file as from its modules.
await build({
  entryPoints: ['dist/workers/supervisor.js', 'dist/workers/actor.js', 'dist/workers/replication.js'],
  outdir: 'dist/threads',
  outExtension: { '.js': '.cjs' },
  bundle: true,
  platform: 'node',
  format: 'cjs',
  minifyWhitespace: true,
  lineLimit: 200,
  mainFields: ['module', 'main'],
  external: ['msgpackr', 'msgpackr/*', '@nats-io/*'],
  define: { 'import.meta.url': 'moduleUrl' },
  banner: { js: BANNER },
  logLevel: 'warning',
})

// The library again as CommonJS, for loaders that cannot require an ES module, such as Jest's. Node itself always takes
// the ES module. The folder is as deep as dist/src, so paths to the threads' files hold in both.
const modules = fs.readdirSync('dist/src', { recursive: true }).filter((file) => !file.startsWith('cli'))
const timers = ['setImmediate', 'setTimeout', 'clearTimeout', 'setInterval', 'clearInterval']

await build({
  entryPoints: modules.filter((file) => file.endsWith('.js')).map((file) => `dist/src/${file}`),
  outdir: 'dist/commonjs',
  platform: 'node',
  format: 'cjs',
  supported: { 'dynamic-import': false },
  // Jest's fake timers must not stop the engine's, or put its deadlines on another clock than the actors'.
  define: {
    'import.meta.url': 'moduleUrl',
    'process.hrtime': 'realHrtime',
    performance: 'realPerformance',
    ...Object.fromEntries(timers.map((name) => [name, `realTimers.${name}`])),
  },
  banner: {
    js: `${BANNER}, realHrtime = process.hrtime, realPerformance = require('node:perf_hooks').performance, realTimers = require('node:timers');`,
  },
  logLevel: 'warning',
})
for (const file of modules.filter((file) => file.endsWith('.d.ts'))) {
  fs.copyFileSync(`dist/src/${file}`, `dist/commonjs/${file}`)
}
fs.writeFileSync('dist/commonjs/package.json', '{ "type": "commonjs" }\n')
