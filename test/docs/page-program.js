// Turns a Markdown page into one program, line for line, so that a stack trace points into the page.
// CONTRIBUTING.md describes the conventions.

const FENCE = /^(\s*)```(\S*)\s*(.*)$/
const SETUP_START = '<!-- setup'
const SCRIPT = /^(js|javascript|mjs|ts|typescript)$/
const SHELL = /^(sh|bash|shell)$/
/** Commands that prepare a machine or work on a clone. */
const NOT_OURS = /^(npm|git|pm2|\.ci\/run)\b/m
const IMPORT = /^import\s+(type\s+)?([\w$\s,{}*]+?)\s+from\s+('[^']+')/gm
const CLAIM = /^(\s*)((?:const|let) ([\w$]+)(?::[^=]+)? = )?(\S.*?) \/\/ (=>|throws) (.+)$/

const PRELUDE = [
  "import __assert from 'node:assert/strict'",
  "import { writeFileSync as __save } from 'node:fs'",
  "import { execFile as __execFile } from 'node:child_process'",
  // The program stays responsive, since the command may need its environment. npx must never fetch anything.
  `const __shell = (script) => new Promise((done, fail) => __execFile('bash', ['-euc', 'npx() { "$@"; }\\n' + script],` +
    ' { maxBuffer: Infinity }, (error, output) => (error ? fail(new Error(error.message + output)) : done())))',
].join('; ')

/** Each has its language, the words after that, and the index of its first line. */
function blocksOf(markdown) {
  const blocks = []
  let block
  for (const [index, line] of markdown.split('\n').entries()) {
    const fence = FENCE.exec(line)
    if (block && line.trim() === block.closer) {
      blocks.push(block)
      block = undefined
    } else if (block) {
      block.lines.push(line.slice(block.indent))
    } else if (fence) {
      const [, indent, language, info] = fence
      block = { language, info, start: index + 1, lines: [], indent: indent.length, closer: '```' }
    } else if (line.startsWith(SETUP_START)) {
      const language = line.slice(SETUP_START.length).trim() || 'js'
      block = { language, info: '', start: index + 1, lines: [], indent: 0, closer: '-->' }
    }
  }
  return blocks
}

/** Undefined if the page has nothing to run. Each block opens a scope, so it may use or redeclare earlier names. */
export function programOf(markdown) {
  const lines = markdown.split('\n').fill('')
  let scopes = 0
  let hasCode = false
  for (const { language, info, start, lines: own } of blocksOf(markdown)) {
    const text = `${own.join('\n')}\n`
    const file = /\bfile=(\S+)/.exec(info)?.[1]
    if (file) {
      lines[start] = `;__save(${JSON.stringify(file)}, ${JSON.stringify(text)});`
    } else if (/\bskip="[^"]+"/.test(info)) {
      continue
    } else if (SHELL.test(language) && !NOT_OURS.test(text)) {
      lines[start] = `;await __shell(${JSON.stringify(text)});`
      hasCode = true
    } else if (SCRIPT.test(language)) {
      lines[start - 1] = ';{'
      lines.splice(start, own.length, ...own.join('\n').replace(IMPORT, importInPlace).split('\n').map(checkClaim))
      scopes++
      hasCode = true
    }
  }
  return hasCode ? `${PRELUDE};${lines.join('\n')}\n${'}'.repeat(scopes)}` : undefined
}

function importInPlace(whole, isType, clause, source) {
  const sameLines = '\n'.repeat(whole.split('\n').length - 1)
  if (isType) return sameLines
  const [, first, namespace, named = ''] = /^([\w$]+)?[,\s]*(?:\* as ([\w$]+)|\{(.*)\})?$/s.exec(clause)
  const names = named
    .split(',')
    .map((name) => name.trim().replace(' as ', ': '))
    .filter((name) => name && !name.startsWith('type '))
  if (first) names.push(`default: ${first}`)
  // A static import of a name that is not exported fails, and so must this.
  const exported = names.map((name) => `__assert.ok('${name.split(':')[0]}' in await import(${source}));`).join('')
  return `${exported} const ${namespace ?? `{ ${names.join(', ')} }`} = await import(${source});${sameLines}`
}

function checkClaim(line) {
  const [, indent, declaration, name, code, verb, claim] = CLAIM.exec(line) ?? []
  if (!verb) return line
  if (verb === 'throws')
    return `${indent};await __assert.rejects(async () => { ${code} }, { code: '${claim.match(/\w+/)}' });`
  if (!declaration) return `${indent};__assert.deepEqual(${code}, ${claim});`
  return `${indent}${declaration}${code}; __assert.deepEqual(${name}, ${claim});`
}
