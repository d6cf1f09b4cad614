import { join } from 'node:path'
import Database from 'better-sqlite3'
import { CACHE_BYTES } from '../data.js'
import { openTables } from './better-sqlite3-tables.js'

function connect({ directory, durability, cacheBytes = CACHE_BYTES, cold, keyShape, threads }) {
  const db = new Database(join(directory, 'bench.sqlite'), { timeout: 60_000 })
  if (threads === 1) db.pragma('locking_mode = EXCLUSIVE')
  db.pragma('journal_mode = WAL')
  db.pragma(`synchronous = ${durability === 'sync' ? 'FULL' : 'OFF'}`)
  db.pragma(`cache_size = -${Math.ceil(cacheBytes / 1024)}`)
  // A map would make all of the system's cache SQLite's own.
  if (!cold) db.pragma(`mmap_size = ${cacheBytes}`)
  // One batch of scattered keys fills the default 1,000 pages. Synced commits gain more from reusing a short log.
  if (durability === 'write') db.pragma('wal_autocheckpoint = 10000')
  const columns =
    keyShape === 'integer' ? '(k INTEGER PRIMARY KEY, v TEXT)' : '(k TEXT PRIMARY KEY, v TEXT) WITHOUT ROWID'
  db.exec(`CREATE TABLE IF NOT EXISTS bench ${columns}`)
  return db
}

function openUsers(db) {
  db.exec(`
    CREATE TABLE users (id INTEGER PRIMARY KEY, email TEXT UNIQUE, tenant INTEGER, createdAt INTEGER, status TEXT, note TEXT);
    CREATE INDEX age ON users (tenant, createdAt);
    CREATE INDEX status ON users (status)`)
  const insert = db.prepare('INSERT INTO users VALUES (?, @email, @tenant, @createdAt, @status, @note)')
  const oldest = db.prepare('SELECT * FROM users WHERE tenant = ? ORDER BY createdAt LIMIT ?')
  return { put: (id, user) => insert.run(id, user), oldestOf: (tenant, limit) => oldest.all(tenant, limit) }
}

export function openStore(job) {
  const db = connect(job)
  const select = db.prepare('SELECT v FROM bench WHERE k = ?').pluck()
  const insert = db.prepare('INSERT INTO bench VALUES (?, ?)')
  const update = db.prepare('UPDATE bench SET v = ? WHERE k = ?')
  // Reading rows by the thousand is faster than `iterate`.
  const rowsAfter = db.prepare('SELECT k, v FROM bench WHERE k > ? ORDER BY k LIMIT 1000').raw()
  return {
    flush: () => db.exec('PRAGMA synchronous = FULL; PRAGMA wal_checkpoint(FULL)'),
    close: () => db.close(),
    get: (key) => select.get(key),
    putAsync: (key, value) => update.run(value, key),
    putBatch: db.transaction((keys, values) => {
      for (let i = 0; i < keys.length; i++) insert.run(keys[i], values[i])
    }),
    scan(visit) {
      for (let rows = rowsAfter.all(-1); rows.length > 0; rows = rowsAfter.all(rows.at(-1)[0])) {
        for (const row of rows) visit(row[0], row[1])
      }
    },
    openUsers: () => openUsers(db),
    openTables: (schema) => openTables(db, schema),
    transfer: db.transaction((from, to, change) => {
      const values = change(select.get(from), select.get(to))
      update.run(values[0], from)
      update.run(values[1], to)
    }).immediate,
  }
}
