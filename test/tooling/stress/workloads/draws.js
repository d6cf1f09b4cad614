// Stores what each step drew.
export default {
  step({ env, db, client, id, key, random }) {
    env.transactionSync((txn) => db.putSync([client, Number(id.split('.')[2])], [key(), random()], { txn }))
  },
}
