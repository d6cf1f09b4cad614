// TPC-C's tables with a column for each field. Every statement is prepared once, and an update names only what changed.

export function openTables(db, schema) {
  const equal = (columns) => columns.map((column) => `${column} = ?`)
  const tables = {}
  for (const [name, { key, fields }] of Object.entries(schema)) {
    db.exec(`CREATE TABLE IF NOT EXISTS ${name} (${key}, ${fields}, PRIMARY KEY (${key})) WITHOUT ROWID`)
    const where = `WHERE ${equal(key).join(' AND ')}`
    const ranges = key.map((column, at) => {
      const bounds = [...equal(key.slice(0, at)), `${column} >= ?`, `${column} < ?`].join(' AND ')
      const ordered = (way) => key.map((each) => `${each} ${way}`)
      return ['ASC', 'DESC'].map((way) =>
        db.prepare(`SELECT ${fields} FROM ${name} WHERE ${bounds} ORDER BY ${ordered(way)}`),
      )
    })
    const updates = {}
    tables[name] = {
      select: db.prepare(`SELECT ${fields} FROM ${name} ${where}`),
      insert: db.prepare(`INSERT INTO ${name} VALUES (${key.map(() => '?')}, ${fields.map((field) => `@${field}`)})`),
      remove: db.prepare(`DELETE FROM ${name} ${where}`),
      update: (changed) => (updates[changed] ??= db.prepare(`UPDATE ${name} SET ${equal(changed)} ${where}`)),
      ranges,
    }
  }

  const read = (table, key) => tables[table].select.get(key)
  const calls = {
    read,
    readForUpdate: read,
    insert: (table, key, row) => tables[table].insert.run(key, row),
    update: (table, key, _, changes) => tables[table].update(Object.keys(changes)).run(Object.values(changes), key),
    remove: (table, key) => tables[table].remove.run(key),
    range(table, prefix, from, to, { limit, reverse = false } = {}) {
      const statement = tables[table].ranges[prefix.length][Number(reverse)]
      return limit === 1 ? [statement.get(prefix, from, to)].filter(Boolean) : statement.all(prefix, from, to)
    },
  }

  const run = db.transaction((transaction, input) => {
    const steps = transaction(calls, input)
    let step = steps.next()
    while (!step.done) step = steps.next(step.value)
    return step.value
  })
  return {
    write: run.immediate,
    read: run.deferred,
    insertAll: db.transaction((rows) => rows.forEach((row) => calls.insert(...row))),
  }
}
