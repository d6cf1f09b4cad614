// Four threads start before `open` returns. Each starts in half the time from one CommonJS file as from its modules.
import { build } from 'esbuild'

await build({
  entryPoints: ['dist/workers/supervisor.js', 'dist/workers/actor.js', 'dist/workers/replication.js'],
  outdir: 'dist/threads',
  outExtension: { '.js': '.cjs' },
  bundle: true,
  platform: 'node',
  format: 'cjs',
  mainFields: ['module', 'main'],
  external: ['msgpackr', 'msgpackr/*', '@nats-io/*'],
  define: { 'import.meta.url': 'moduleUrl' },
  banner: { js: "'use strict'\nconst moduleUrl = require('node:url').pathToFileURL(__filename).href" },
  logLevel: 'warning',
})
