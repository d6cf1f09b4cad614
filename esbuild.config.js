// Makes the package from what tsc has compiled.
import fs from 'node:fs'
import path from 'node:path'
import { pathToFileURL } from 'node:url'
import { build } from 'esbuild'
import { steadyFields } from './esbuild.fields.js'

const COMPILED = 'dist/.compiled'
/** As deep as the modules in it, so that their paths to other files of the package hold. */
const CORE = 'dist/src/core/bundle.js'
const BANNER = "'use strict'\nconst moduleUrl = require('node:url').pathToFileURL(__filename).href"
const COMMON = { platform: 'node', mainFields: ['module', 'main'], logLevel: 'warning' }

const files = fs.readdirSync(`${COMPILED}/src`, { recursive: true }).map((file) => file.replaceAll(path.sep, '/'))
const specifier = (from, to) => `./${path.relative(path.dirname(from), to).replaceAll(path.sep, '/')}`

/**
 * V8 loads and checks an exported function on every call, and Node opens a file for every module. So all that the main
 * entry point imports becomes one module, and each file that went into it only passes its exports on.
 */
async function buildCore() {
  const leaveLazyModules = {
    name: 'leave lazy modules',
    setup: (plugin) =>
      plugin.onResolve({ filter: /^\./ }, ({ kind, resolveDir, path: target }) => {
        const place = path.join('dist', path.relative(COMPILED, path.join(resolveDir, target)))
        return kind === 'dynamic-import' ? { external: true, path: specifier(CORE, place) } : undefined
      }),
  }
  const options = {
    ...COMMON,
    bundle: true,
    // V8 takes a name that is never assigned for a constant only inside a function.
    format: 'iife',
    globalName: 'modules',
    define: { 'import.meta.url': 'moduleUrl' },
    banner: { js: 'const moduleUrl = import.meta.url, require = process.getBuiltinModule;' },
    footer: { js: 'export default modules' },
    plugins: [leaveLazyModules, steadyFields],
  }
  const { metafile } = await build({
    ...options,
    entryPoints: [`${COMPILED}/src/index.js`],
    metafile: true,
    write: false,
  })
  const own = Object.keys(metafile.inputs).filter((file) => file.startsWith(COMPILED))
  const modules = own.map((file) => path.posix.relative(COMPILED, file))
  const contents = modules.map((file) => `export * as '${file}' from './${file}'`).join('\n')
  await build({ ...options, stdin: { contents, resolveDir: COMPILED }, outfile: CORE })
  const { default: exported } = await import(pathToFileURL(CORE).href)
  for (const file of modules) {
    const from = specifier(`dist/${file}`, CORE)
    const names = Object.keys(exported[file]).join(', ')
    fs.writeFileSync(`dist/${file}`, `import core from '${from}'\nexport const { ${names} } = core['${file}']\n`)
  }
}

/** Four threads start before `open` returns. Each starts in half the time from one CommonJS file as from its modules. */
function buildThreads() {
  return build({
    ...COMMON,
    entryPoints: ['supervisor', 'actor', 'replication'].map((name) => `${COMPILED}/workers/${name}.js`),
    outdir: 'dist/threads',
    outExtension: { '.js': '.cjs' },
    bundle: true,
    format: 'cjs',
    plugins: [steadyFields],
    minifyWhitespace: true,
    lineLimit: 200,
    external: ['msgpackr', 'msgpackr/*', '@nats-io/*'],
    define: { 'import.meta.url': 'moduleUrl' },
    banner: { js: BANNER },
  })
}

/**
 * The library again as CommonJS, for loaders that cannot require an ES module, such as Jest's. Node itself always takes
 * the ES module. The folder is as deep as dist/src, so paths to the threads' files hold in both.
 */
async function buildCommonJs() {
  const library = files.filter((file) => !file.startsWith('tooling/cli'))
  const timers = ['setImmediate', 'setTimeout', 'clearTimeout', 'setInterval', 'clearInterval']
  await build({
    ...COMMON,
    entryPoints: library.filter((file) => file.endsWith('.js')).map((file) => `${COMPILED}/src/${file}`),
    outdir: 'dist/commonjs',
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
  })
  for (const file of library.filter((file) => file.endsWith('.d.ts'))) {
    fs.copyFileSync(`${COMPILED}/src/${file}`, `dist/commonjs/${file}`)
  }
  fs.writeFileSync('dist/commonjs/package.json', '{ "type": "commonjs" }\n')
}

for (const folder of ['src', 'actors', 'workers'])
  fs.cpSync(`${COMPILED}/${folder}`, `dist/${folder}`, { recursive: true })
await Promise.all([buildCore(), buildThreads(), buildCommonJs()])
