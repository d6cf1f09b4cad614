/** The layer through which the shop makes every call, so that all its locks are taken at these few lines. */
export class Repository {
  constructor(db) {
    this.db = db
  }

  async read(txn, key) {
    return await this.db.get(key, { txn })
  }

  async lock(txn, key) {
    return await this.db.get(key, { txn, forUpdate: true })
  }

  async save(txn, key, value) {
    await this.db.put(key, value, { txn })
  }

  async list(txn, options) {
    const entries = []
    for await (const entry of this.db.range({ ...options, txn })) entries.push(entry)
    return entries
  }
}
