// The code under test. It knows nothing of the stress tester.

/** Books a place at a show, unless all three are taken. */
export function book(env, bookings, show, guest) {
  return env.transaction(async (txn) => {
    const taken = await guestsOf(bookings, show, txn)
    if (taken.length < 3) await bookings.put([show, guest], true, { txn })
  })
}

export async function guestsOf(bookings, show, txn) {
  const guests = []
  for await (const { key } of bookings.range({ gt: [show], lt: [show + 1], txn })) guests.push(key[1])
  return guests
}
