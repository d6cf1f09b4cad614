// The keys and values of every benchmark, as functions of a record's index, so that any thread can check any answer.

export const MIB = 2 ** 20
export const CACHE_BYTES = 512 * MIB
export const BATCH_RECORDS = 1000
export const OPENING_BALANCE = 1_000_000
/** Enough for a wrong answer to be caught at once, and few enough to stay in the processor's cache. */
const DISTINCT_VALUES = 1021
/** Large values come in smaller batches, and fewer of them differ. */
const BATCH_BYTES = 16 * MIB

/** Each # becomes a hexadecimal digit. Integer keys have no text. */
export const KEY_SHAPES = {
  default: '################',
  uuid: '########-####-4###-a###-############',
  integer: undefined,
  prefix: 'tenants/northern-region/warehouses/central/orders/by-number/################',
}

const HEX = Buffer.from('0123456789abcdef')

/** One-to-one on 32 bits, so that distinct indexes give distinct keys. */
function scatter(index) {
  let bits = Math.imul(index ^ (index >>> 16), 0x9e3779b1)
  bits = Math.imul(bits ^ (bits >>> 15), 0x2c9277b5)
  return (bits ^ (bits >>> 16)) >>> 0
}

/** One-to-one on 31 bits, which V8 holds without allocating. */
function integerKey(index) {
  const bits = Math.imul(index, 0x9e3779b1) & 0x7fffffff
  return bits ^ (bits >>> 15)
}

function textKeys(template) {
  const text = Buffer.from(template)
  const places = [...template].flatMap((char, place) => (char === '#' ? [place] : []))
  return (index) => {
    let word = index
    for (let digit = 0; digit < places.length; digit++) {
      if ((digit & 7) === 0) word = scatter(word + 1)
      text[places[digit]] = HEX[(word >>> ((digit & 7) * 4)) & 15]
    }
    return text.toString('latin1')
  }
}

/** Returns a function that draws whole numbers below its argument. */
export function seededRandom(seed) {
  let state = scatter(seed + 1)
  return (bound) => scatter((state = (state + 0x6d2b79f5) | 0)) % bound
}

export function makeData({ keyShape, valueBytes }) {
  const template = KEY_SHAPES[keyShape]
  const random = seededRandom(valueBytes)
  const batchRecords = Math.min(BATCH_RECORDS, Math.ceil(BATCH_BYTES / valueBytes))
  const distinctValues = Math.min(DISTINCT_VALUES, Math.ceil(BATCH_BYTES / valueBytes))
  const letters = Buffer.from(Array.from({ length: valueBytes + 64 * distinctValues }, () => 97 + random(26)))
  const values = Array.from({ length: distinctValues }, (_, i) =>
    letters.toString('latin1', 64 * i, 64 * i + valueBytes),
  )
  const keyBytes = template?.length ?? 4
  return {
    keyBytes,
    batchRecords,
    distinctValues,
    recordBytes: keyBytes + valueBytes,
    key: template === undefined ? integerKey : textKeys(template),
    value: (index) => values[index % distinctValues],
  }
}

/** Thrown by a job that needs something which the build under test lacks. */
export class Missing extends Error {}

export function check(holds, what) {
  if (!holds) throw new Error(`wrong answer: ${what}`)
}

/** Puts records `from` up to `to`, a batch to a transaction. */
export async function fill(store, data, from, to) {
  const { batchRecords = BATCH_RECORDS } = data
  for (let start = from; start < to; start += batchRecords) {
    const keys = []
    const values = []
    for (let index = start; index < Math.min(start + batchRecords, to); index++) {
      keys.push(data.key(index))
      values.push(data.value(index))
    }
    await store.putBatch(keys, values)
  }
}

/** Reads back a thousand of the records `from` up to `to`, and the last. */
export function checkSample(store, data, from, to) {
  const step = Math.ceil((to - from) / 1000)
  for (let index = to - 1; index >= from; index -= step) {
    check(store.get(data.key(index)) === data.value(index), `record ${index} is not as it was put`)
  }
}

/** How a workload's values look: as text for the `utf8` encoding, or as objects for a store's default encoding. */
export function valueForms({ defaults, valueBytes }, data) {
  if (defaults) {
    return {
      record: (index) => ({ id: index, active: true, note: data.value(index) }),
      isRecord: (value, index) => value?.id === index && value.note === data.value(index),
      account: (balance) => ({ balance, note: data.value(0) }),
      balanceOf: (value) => value.balance,
    }
  }
  return {
    record: data.value,
    isRecord: (value, index) => value === data.value(index),
    account: (balance) => String(balance).padEnd(valueBytes),
    balanceOf: (value) => parseInt(value, 10),
  }
}
