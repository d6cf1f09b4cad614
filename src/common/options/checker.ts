import { invalid } from '../errors.js'
import { describeValue, quote } from '../printable.js'
import { MAX_TIMEOUT_MS } from './limits.js'
import { suggest } from './suggest.js'

export interface Rule {
  /** Completes "must be ...". */
  readonly expected: string
  accepts(value: unknown): boolean
}

/** The compiler demands a rule for every option of `T`. */
export type Rules<T> = { readonly [Name in keyof T]-?: Rule }

export const NO_OPTIONS = Object.freeze({})

export const rule = (expected: string, accepts: (value: unknown) => boolean): Rule => ({ expected, accepts })

export const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null

const isInteger = (value: unknown, min: number, max: number): boolean =>
  Number.isInteger(value) && (value as number) >= min && (value as number) <= max

/** The common rules. */
export const is = {
  anything: rule('anything', () => true),
  boolean: rule('true or false', (value) => typeof value === 'boolean'),
  string: rule('a string', (value) => typeof value === 'string'),
  directory: rule('the path of a directory', (value) => typeof value === 'string' && /^[^\0]+$/.test(value)),
  strings: rule('a list of strings', (list) => Array.isArray(list) && list.every((each) => typeof each === 'string')),
  function: rule('a function', (value) => typeof value === 'function'),
  /** Whoever uses the transaction checks that it is one, and still open. Null asks for none. */
  transaction: rule('a transaction', (value) => typeof value === 'object'),
  signal: rule(
    'an AbortSignal',
    (value) => isObject(value) && typeof value.aborted === 'boolean' && typeof value.addEventListener === 'function',
  ),
  milliseconds: rule(
    `a number of milliseconds from 0 to ${MAX_TIMEOUT_MS}`,
    (value) => typeof value === 'number' && value >= 0 && value <= MAX_TIMEOUT_MS,
  ),
  count: rule('an integer from 0 up, or Infinity', (value) => value === Infinity || isInteger(value, 0, Infinity)),
  integer: (min: number, max = Number.MAX_SAFE_INTEGER): Rule =>
    rule(`an integer from ${min} ${max === Number.MAX_SAFE_INTEGER ? 'up' : `to ${max}`}`, (value) =>
      isInteger(value, min, max),
    ),
  oneOf: (...choices: string[]): Rule =>
    rule(`one of ${choices.map((choice) => `'${choice}'`).join(', ')}`, (value) => choices.includes(value as string)),
}

/** What other libraries, or our other calls, name an option. */
const SYNONYMS = new Map([
  ['transaction', 'txn'],
  ['txn', 'parent'],
  ['start', 'gte'],
  ['end', 'lt'],
  ['encoding', 'valueEncoding'],
  ['dupSort', 'duplicates'],
  ['createIfMissing', 'create'],
  ['sync', 'durability'],
  ['ttl', 'ttlMs'],
  ['keyPath', 'key'],
])

/**
 * Makes a function that returns its argument if that is a valid bag of options, and otherwise throws EINVAL.
 * `subject` completes "the options of ...". An option that is undefined counts as left out.
 */
export function optionsChecker<T extends object>(
  subject: string,
  rules: Rules<T>,
  required: ReadonlyArray<keyof T & string> = [],
): (options: unknown) => T {
  const ruleByName = new Map<string, Rule>(Object.entries(rules))
  return (given) => {
    if (given === undefined && required.length === 0) return NO_OPTIONS as T
    const options = checkBag(subject, given === undefined ? NO_OPTIONS : given)
    for (const name in options) {
      const value = options[name]
      if (value === undefined) continue
      const rule = ruleByName.get(name)
      if (!rule) throw unknownOption(subject, name, [...ruleByName.keys()])
      if (!rule.accepts(value))
        throw invalid(`the option ${name} of ${subject} must be ${rule.expected}, not ${describeValue(value)}.`)
    }
    for (const name of required) {
      if (options[name] === undefined) throw invalid(`${subject} needs the option ${name}: ${rules[name].expected}.`)
    }
    return options as T
  }
}

function checkBag(subject: string, options: unknown): Record<string, unknown> {
  if (isObject(options)) {
    // A transaction has no enumerable properties, so the call would pass, and run outside it.
    if (typeof options.commit === 'function') {
      throw invalid(`${subject} was given a transaction in place of its options. Pass { txn }, or { parent } to nest.`)
    }
    if (options.constructor === Object || Object.prototype.toString.call(options) === '[object Object]') return options
  }
  throw invalid(`the options of ${subject} must be an object, not ${describeValue(options)}.`)
}

function unknownOption(subject: string, name: string, known: string[]): Error {
  const meant = known.find((each) => each === SYNONYMS.get(name)) ?? suggest(name, known)
  const advice = meant ? `Did you mean ${meant}?` : `It takes ${known.join(', ')}.`
  return invalid(`${quote(name)} is not an option of ${subject}. ${advice}`)
}
