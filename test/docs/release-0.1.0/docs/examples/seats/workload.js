import assert from 'node:assert'
import { book, guestsOf } from './booking.js'

export const step = ({ env, db, key, id }) => book(env, db, key(), id)

export async function check({ db, keys }) {
  for (let show = 0; show < keys; show++) {
    assert((await guestsOf(db, show)).length <= 3, `show ${show} is overbooked`)
  }
}
