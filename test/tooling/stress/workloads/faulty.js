// A user's workload with one planted fault, chosen by the number of keys.
export const FAULTS = { forgottenTxn: 1, throws: 2, hangs: 3, crashes: 4 }

export async function step({ env, db, keys, record }) {
  if (keys === FAULTS.throws) throw new RangeError('planted')
  if (keys === FAULTS.hangs) await env.transaction(() => new Promise(() => {}), { name: 'never ends' })
  if (keys === FAULTS.crashes) process.exit(3)
  const count = (await db.get('count')) ?? 0
  await env.transaction((txn) => db.put('count', count + 1, { txn }))
  record('incremented')
}

export const check = async ({ db, records }) => (await db.get('count')) === records.length
