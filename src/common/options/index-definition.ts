import type { IndexDefinition } from '../../api/types/index.js'
import { invalid } from '../errors.js'
import { describeValue, quote } from '../printable.js'
import { is, optionsChecker, rule } from './checker.js'

const MAX_NAME_BYTES = 255
const MAX_FIELDS = 32
/** The name and the definition, as JSON, must fit in a file's text in the file table. */
const MAX_STORED_BYTES = 1700

const isPath = (path: unknown): boolean =>
  typeof path === 'string' &&
  path.isWellFormed() &&
  !path.split('.').includes('') &&
  (!path.startsWith('$key.') || /^\$key(\.(0|[1-9]\d*))+$/.test(path))

const checkOptions = optionsChecker<IndexDefinition>(
  'an index',
  {
    key: rule(
      `a dotted path such as 'address.city', '$key' or '$key.0', or a list of 1 to ${MAX_FIELDS} of them`,
      (key) =>
        Array.isArray(key) ? key.length > 0 && key.length <= MAX_FIELDS && Array.from(key).every(isPath) : isPath(key),
    ),
    unique: is.boolean,
    multiEntry: is.boolean,
  },
  ['key'],
)

export function checkIndexName(name: unknown): string {
  if (typeof name !== 'string' || name === '' || !name.isWellFormed()) {
    throw invalid(`an index's name must be a string that is not empty, not ${describeValue(name)}`)
  }
  const bytes = Buffer.byteLength(name)
  if (bytes > MAX_NAME_BYTES) throw invalid(`an index's name has ${bytes} bytes, and the limit is ${MAX_NAME_BYTES}`)
  return name
}

/** Returns a copy without the options that are false, so that definitions which mean the same are equal. */
export function checkIndexDefinition(name: unknown, given: unknown): IndexDefinition {
  const shown = quote(checkIndexName(name))
  const { key, unique, multiEntry } = checkOptions(given)
  const definition = {
    key: typeof key === 'string' ? key : [...key],
    ...(unique && { unique }),
    ...(multiEntry && { multiEntry }),
  }
  const bytes = Buffer.byteLength(JSON.stringify([name, definition]))
  if (bytes <= MAX_STORED_BYTES) return definition
  throw invalid(`the name and paths of the index ${shown} have ${bytes} bytes, and the limit is ${MAX_STORED_BYTES}`)
}

export const isSameDefinition = (a: IndexDefinition, b: IndexDefinition): boolean =>
  JSON.stringify(a) === JSON.stringify(b)

export const pathsOf = ({ key }: IndexDefinition): readonly string[] => (typeof key === 'string' ? [key] : key)

export const isKeyPath = (path: string): boolean => path === '$key' || path.startsWith('$key.')
