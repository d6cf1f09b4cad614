import fs from 'node:fs'

/** The `const enum`s of a source module. The build inlines them, and leaves their values only in its declarations. */
export function enumsOf(module) {
  const text = fs.readFileSync(new URL(`../../../dist/.compiled/src/${module}.d.ts`, import.meta.url), 'utf8')
  const members = (body) => [...body.matchAll(/^\s*(\w+) = (-?\d+)/gm)].map(([, name, value]) => [name, Number(value)])
  const enums = [...text.matchAll(/const enum (\w+) \{(.*?)^\}/gms)]
  return Object.fromEntries(enums.map(([, name, body]) => [name, Object.fromEntries(members(body))]))
}
