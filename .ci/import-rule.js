import { existsSync, readFileSync } from 'node:fs'
import path from 'node:path'
import ts from 'typescript'

const ROOT = path.resolve(import.meta.dirname, '..')

const nameOf = (file) => path.relative(ROOT, file).replaceAll(path.sep, '/')

const resolve = (importer, specifier) => path.resolve(path.dirname(importer), specifier).replace(/\.js$/, '.ts')

const importsByFile = new Map()

/** The project's files that `file` imports, be it only for their types, or later on. */
function importedBy(file) {
  const text = existsSync(file) ? readFileSync(file, 'utf8') : ''
  if (importsByFile.get(file)?.text !== text) {
    const imports = ts
      .preProcessFile(text)
      .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
      .map(({ fileName }) => resolve(file, fileName))
    importsByFile.set(file, { text, imports })
  }
  return importsByFile.get(file).imports
}

function findRoute(from, to, seen = new Set()) {
  if (from === to) return [to]
  if (seen.has(from)) return undefined
  seen.add(from)
  for (const next of importedBy(from)) {
    const route = findRoute(next, to, seen)
    if (route) return [from, ...route]
  }
  return undefined
}

/** An ESLint rule: a file imports only from its own layer or a lower one, and never in a cycle, not even of types. */
export const importDirection = {
  meta: { type: 'problem', schema: [{ type: 'array', items: { type: 'string' } }] },
  create(context) {
    const [layers] = context.options
    // A file that is listed by itself is not in its folder's layer.
    const rankOf = (file) =>
      layers.includes(nameOf(file))
        ? layers.indexOf(nameOf(file))
        : layers.findIndex((layer) => `${nameOf(file)}/`.startsWith(`${layer}/`))
    const rank = rankOf(context.filename)
    const report = (node, message) => context.report({ node, message })
    if (rank < 0) return { Program: (node) => report(node, 'Add this folder to LAYERS in eslint.config.js.') }

    function check(node) {
      const specifier = node.source?.value
      if (typeof specifier !== 'string' || !specifier.startsWith('.')) return
      const target = resolve(context.filename, specifier)
      const targetRank = rankOf(target)
      if (targetRank > rank)
        return report(node, `${layers[rank]} is below ${layers[targetRank]} and may not import it.`)
      const route = targetRank === rank && findRoute(target, context.filename)
      if (route) report(node, `Import cycle: ${[context.filename, ...route].map(nameOf).join(' -> ')}`)
    }
    return { 'ImportDeclaration, ImportExpression, ExportNamedDeclaration, ExportAllDeclaration, TSImportType': check }
  },
}
