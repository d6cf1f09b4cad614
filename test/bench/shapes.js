// The objects of the YCSB workloads. They are made beforehand, so that making them is not measured.
import { seededRandom } from './data.js'

/** Record `index` is always of kind `index % KINDS`, in one of its versions. */
const KINDS = 127
const VERSIONS = 8

const LETTERS = [...'abcdefghijklmnopqrstuvwxyz']
const SCRIPTS = ['aeinrst äöüéèñç', 'абвгдежзиклмноп ', '日本語中文字漢東京都市場', 'abcdefgh 😀🎉'].map((text) => [
  ...text,
])
const NAMES = `name title status owner email phone city country zip street price total tax count rank score weight width
  height color size brand model year month notes url slug locale role group level parent source target reason type
  kind code label`.split(/\s+/)

const list = (length, make) => Array.from({ length }, (_, index) => make(index))
const text = (random, length, alphabet = LETTERS) => list(length, () => alphabet[random(alphabet.length)]).join('')
const date = (random) => new Date(1_700_000_000_000 + 1000 * random(2 ** 26) + random(1000))
const scalar = (random, type) =>
  [text(random, 4 + random(20)), random(100_000), random(10_000) / 100, random(2) === 0][type]

/** Each makes a version of a kind. The first field tells the kind. */
const SHAPES = {
  ycsb: (kind, random) =>
    Object.fromEntries(list(10, (field) => [`field${field}`, text(field === 0 ? seededRandom(kind) : random, 100)])),
  nested: (id, random) => ({
    id,
    status: ['new', 'paid', 'shipped'][random(3)],
    customer: { name: text(random, 14), address: { city: text(random, 9), zip: random(100_000) } },
    lines: list(1 + random(4), () => ({ sku: text(random, 8), quantity: 1 + random(9), price: random(10_000) / 100 })),
    isGift: random(2) === 0,
  }),
  numbers: (id, random) => ({
    id,
    latitude: random(2 ** 30) / 1e7,
    longitude: -random(2 ** 30) / 1e7,
    atMs: date(random).getTime(),
    counts: list(12, () => random(70_000)),
    readings: list(12, () => random(2 ** 20) / 1000),
  }),
  dates: (id, random) => ({
    id,
    title: text(random, 20),
    createdAt: date(random),
    updatedAt: date(random),
    reminders: list(3, () => date(random)),
  }),
  text: (id, random) => {
    const script = SCRIPTS[id % SCRIPTS.length]
    return {
      id,
      user: text(random, 10),
      name: text(random, 12, script),
      title: text(random, 40, script),
      body: text(random, 200, script),
    }
  },
  many: (id, random) => {
    const fields = list(4 + random(8), () => random(NAMES.length))
    return Object.fromEntries([['id', id], ...fields.map((field) => [NAMES[field], scalar(random, field % 4)])])
  },
}

export function makeRecords(shape) {
  const random = seededRandom(KINDS)
  const pool = list(KINDS * VERSIONS, (at) => SHAPES[shape](at % KINDS, random))
  const [first] = Object.keys(pool[0])
  const marks = pool.map((record) => record[first])
  return {
    record: (index, version = 0) => pool[(index % KINDS) + KINDS * (version % VERSIONS)],
    /** Quick enough to call on every read. */
    isRecord: (value, index) => value?.[first] === marks[index % KINDS],
  }
}
