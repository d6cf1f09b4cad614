// Makes the package from what tsc has compiled. Every module goes into exactly one bundle of dist/lib.
import fs from 'node:fs'
import path from 'node:path/posix'
import { build } from 'esbuild'

const COMPILED = 'dist/.compiled'

/** What `exports` in package.json offers, each as dist/NAME.js and dist/NAME.cjs. */
const ENTRY_POINTS = {
  index: 'src/index.js',
  profile: 'src/observe/profile/index.js',
  stress: 'src/tooling/stress/index.js',
  level: 'src/adapters/level/index.js',
  keyv: 'src/adapters/keyv/index.js',
  session: 'src/adapters/session/index.js',
  metrics: 'src/observe/metrics/index.js',
}

const COMMAND = 'src/tooling/cli/main.js'

/** piscina runs these, and wants an ES module's default export. The other threads start sooner from CommonJS. */
const POOL_TASKS = ['workers/stress-task.js', 'workers/verify.js']

/**
 * The core is all that the main entry point imports. Any other module is in the first bundle that matches its path,
 * so that a program reads only the bundles that it uses.
 */
const BUNDLES = {
  // A profile counts their lines as the user's.
  workloads: /^src\/tooling\/stress\/workloads\//,
  stress: /^src\/tooling\/stress\//,
  tools: /^src\/tooling\//,
  level: /^src\/adapters\/level\//,
  stores: /^src\/adapters\//,
  metrics: /^src\/observe\/metrics\//,
  profile: /^src\/observe\/profile\//,
  remote: /^src\/remote\/(client|routed|server)\/|^src\/remote\/frames/,
  replication: /^(actors|src)\/replication\//,
  // What a thread runs before it loads the core.
  boot: /^actors\/boot\//,
  actors: /^actors\/|^src\/remote\//,
  occasional: /^src\//,
}

const sources = ['src', 'actors', 'workers'].flatMap((folder) =>
  fs
    .readdirSync(folder, { recursive: true })
    .filter((file) => file.endsWith('.ts'))
    .map((file) => `${folder}/${file.replaceAll('\\', '/').replace(/\.ts$/, '.js')}`),
)
const threads = sources.filter((file) => file.startsWith('workers/'))
const modules = sources.filter((file) => !threads.includes(file) && file !== COMMAND)

const COMMON = { platform: 'node', bundle: true, packages: 'external', logLevel: 'warning' }
const specifier = (from, to) => `./${path.relative(path.dirname(from), to)}`

function write(file, text) {
  fs.mkdirSync(path.dirname(file), { recursive: true })
  fs.writeFileSync(file, text)
}

/** What each module exports, and which modules are in the core. */
async function survey() {
  const { metafile } = await build({
    ...COMMON,
    entryPoints: modules.map((file) => `${COMPILED}/${file}`),
    format: 'esm',
    splitting: true,
    outdir: 'dist',
    metafile: true,
    write: false,
  })
  const outputs = Object.values(metafile.outputs).filter(({ entryPoint }) => entryPoint)
  const exported = new Map(outputs.map((output) => [path.relative(COMPILED, output.entryPoint), output.exports]))
  const core = new Set([ENTRY_POINTS.index])
  for (const file of core) {
    for (const { path: target, kind, external } of metafile.inputs[`${COMPILED}/${file}`].imports) {
      if (!external && kind === 'import-statement') core.add(path.relative(COMPILED, target))
    }
  }
  return { exported, core }
}

const { exported, core } = await survey()
const bundleOf = (file) => (core.has(file) ? 'core' : Object.keys(BUNDLES).find((name) => BUNDLES[name].test(file)))
const modulesOf = (bundle) => modules.filter((file) => bundleOf(file) === bundle)
const libraryOf = (file) => `dist/lib/${bundleOf(file)}.cjs`

/** An ES module, to be at `from`, that passes on the exports of a module in a bundle. */
function forwarder(from, file) {
  const names = exported.get(file).join(', ')
  const library = specifier(from, libraryOf(file))
  // Node scans all of a CommonJS file that is imported, which takes longer than loading it.
  const load = from.endsWith('.cjs')
    ? 'require'
    : "process.getBuiltinModule('node:module').createRequire(import.meta.url)"
  return `export const { ${names} } = ${load}('${library}')['${file}']()\n`
}

/** Leaves the modules of other bundles where they are. A dynamic import of one loads that bundle only when it runs. */
const linkBundles = (outfile, own) => ({
  name: 'link bundles',
  setup(plugin) {
    plugin.onResolve({ filter: /^\./ }, ({ path: target, resolveDir, namespace, kind }) => {
      if (namespace === 'forwarder') return { path: target, external: true }
      if (kind === 'entry-point') return undefined
      const file = path.join(resolveDir.replaceAll('\\', '/'), target).split(`/${COMPILED}/`)[1]
      return bundleOf(file) === own ? undefined : { path: file, namespace: 'forwarder' }
    })
    plugin.onLoad({ filter: /./, namespace: 'forwarder' }, ({ path: file }) => ({
      contents: forwarder(outfile, file),
    }))
    // A bundler that turns this file into an ES module would break `require`, before `open` could say what to do.
    plugin.onResolve({ filter: /^node:/ }, ({ path: name }) => ({ path: name.slice(5), namespace: 'built-in' }))
    // Only the names that the bundle uses are kept, and each is a constant.
    plugin.onLoad({ filter: /./, namespace: 'built-in' }, ({ path: name }) => {
      const names = Object.keys(process.getBuiltinModule(`node:${name}`)).filter((key) => /^[a-z]\w*$/i.test(key))
      const named = names.map((key) => `export const ${key} = /* @__PURE__ */ (() => builtIn.${key})()\n`)
      return {
        contents: `const builtIn = process.getBuiltinModule('node:${name}')\nexport default builtIn\n${named.join('')}`,
      }
    })
  },
})

const MODULE_URL =
  "const moduleUrl = typeof __filename === 'string' ? process.getBuiltinModule('node:url').pathToFileURL(__filename).href : undefined;"

function compile(outfile, own, options) {
  const isModule = outfile.endsWith('.js')
  return build({
    ...COMMON,
    outfile,
    format: isModule ? 'esm' : 'cjs',
    sourcemap: true,
    // Every thread parses the core as it starts, and the comments are in the source maps.
    minifyWhitespace: true,
    lineLimit: 160,
    define: isModule ? {} : { 'import.meta.url': 'moduleUrl' },
    banner: { js: isModule ? '' : `'use strict';\n${MODULE_URL}` },
    plugins: [linkBundles(outfile, own)],
    ...options,
  })
}

/**
 * A bundle exports a function for each module, which returns that module's exports. Outside the core, a module runs
 * only when it is first asked for. The core's all run at once, as constants of one function: V8 then folds the calls
 * between them, where it would load and check an imported function on every call.
 */
function buildBundle(name) {
  const files = modulesOf(name)
  const members = (file, index, joint) => exported.get(file).map((each) => `${each}${joint}m${index}_${each}`)
  const isCore = name === 'core'
  const imports = isCore
    ? files.map((file, index) => `import { ${members(file, index, ' as ')} } from './${file}'\n`)
    : []
  const getters = files.map(
    (file, index) => `'${file}': () => ${isCore ? `({ ${members(file, index, ': ')} })` : `require('./${file}')`}`,
  )
  const contents = `${imports.join('')}module.exports = { ${getters.join(',\n')} }`
  return compile(`dist/lib/${name}.cjs`, name, { stdin: { contents, resolveDir: COMPILED } })
}

function buildProgram(file, outfile) {
  return compile(`dist/${outfile}`, undefined, { entryPoints: [`./${COMPILED}/${file}`] })
}

async function buildAll() {
  const threadFile = (file) => `threads/${path.basename(file, '.js')}${POOL_TASKS.includes(file) ? '.js' : '.cjs'}`
  await Promise.all([
    ...['core', ...Object.keys(BUNDLES)].map((name) => buildBundle(name)),
    ...threads.map((file) => buildProgram(file, threadFile(file))),
    buildProgram(COMMAND, 'bin/clowder.js'),
  ])
  // Only tests import these, and the package leaves them out.
  for (const file of modules) write(`dist/${file}`, forwarder(`dist/${file}`, file))
}

/** Both forms lead to the same bundle and the same declarations, so `import` and `require` give the same things. */
function writeEntryPoints() {
  for (const [name, file] of Object.entries(ENTRY_POINTS)) {
    const library = specifier(`dist/${name}.cjs`, libraryOf(file))
    const names = exported.get(file)
    const assignments = names.map((each) => `exports.${each} = entry.${each}\n`).join('')
    write(`dist/${name}.js`, `import entry from './${name}.cjs'\nexport const { ${names.join(', ')} } = entry\n`)
    write(`dist/${name}.cjs`, `'use strict'\nconst entry = require('${library}')['${file}']()\n${assignments}`)
    for (const extension of ['d.ts', 'd.cts']) write(`dist/${name}.${extension}`, `export * from './types/${file}'\n`)
  }
}

/** Only the declarations that the entry points lead to. */
function copyTypes() {
  const reached = new Set(Object.values(ENTRY_POINTS))
  for (const file of reached) {
    const declarations = file.replace(/\.js$/, '.d.ts')
    const text = fs.readFileSync(`${COMPILED}/${declarations}`, 'utf8')
    write(`dist/types/${declarations}`, text)
    for (const [, target] of text.matchAll(/(?:from |import\(?\s?)['"](\.[^'"]+)['"]/g)) {
      reached.add(path.join(path.dirname(file), target))
    }
  }
  write('dist/types/package.json', '{ "type": "commonjs" }\n')
}

for (const name of fs.readdirSync('dist')) if (name !== '.compiled') fs.rmSync(`dist/${name}`, { recursive: true })
writeEntryPoints()
copyTypes()
await buildAll()
