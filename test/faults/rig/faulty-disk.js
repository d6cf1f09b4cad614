// A disk in memory that keeps only its promises: what was not synced may be lost, torn or reordered by a power cut, and
// a file's length and its directory entry are each durable by themselves.
import path from 'node:path'

const SECTOR_BYTES = 512
const EMPTY = Buffer.alloc(0)
const CHANGES = new Set(['create', 'write', 'truncate', 'sync', 'remove', 'rename', 'syncDirectory'])

export const diskError = (code) => Object.assign(new Error(`${code}: the disk says so`), { code })

/** What a power cut does to each change that was not synced. */
const keepsAll = { keeps: () => true, pieces: (length) => [[0, length]], pick: (list) => list.at(-1), fill: 0 }
const keepsNothing = { keeps: () => false, pieces: () => [], pick: (list) => list[0], fill: 0 }

function keepsSome(random) {
  const odds = 1 + random(3)
  const keeps = () => random(4) < odds
  const sectors = (length, position) => {
    const cuts = [0]
    for (let cut = SECTOR_BYTES - (position % SECTOR_BYTES); cut < length; cut += SECTOR_BYTES) cuts.push(cut)
    return cuts.map((cut, index) => [cut, cuts[index + 1] ?? length])
  }
  const pieces = (length, position) => {
    const fate = random(4)
    if (fate === 0) return sectors(length, position).filter(keeps)
    if (fate === 1) return [[0, random(length)]]
    return keeps() ? [[0, length]] : []
  }
  // Blocks that a file was given, but that were never written, hold zeros on some systems and anything on others.
  return { keeps, pieces, pick: (list) => list[random(list.length)], fill: random(2) * random(256) }
}

function anyFate(random) {
  const choice = random(6)
  return choice === 0 ? keepsAll : choice === 1 ? keepsNothing : keepsSome(random)
}

/** The content of a file after some of `changes` have reached the platter. */
function settle(durable, changes, fate) {
  if (changes.length === 0) return durable
  const lengths = [durable.length, ...changes.map(({ sizeAfter }) => sizeAfter)]
  const content = Buffer.alloc(Math.max(...lengths), fate.fill)
  durable.copy(content)
  for (const { bytes, position, sizeAfter } of changes) {
    if (bytes)
      for (const [from, to] of fate.pieces(bytes.length, position)) bytes.copy(content, position + from, from, to)
    else if (fate.keeps()) content.fill(fate.fill, sizeAfter)
  }
  return content.subarray(0, fate.pick(lengths))
}

class Inode {
  /** Never changed in place, so that moments can share it. */
  durable
  changes = []
  /** What reads see. It is `durable` itself until the first change. */
  #cache
  size
  timesOpen = 0

  constructor(durable = EMPTY, changes = []) {
    this.durable = this.#cache = durable
    this.size = durable.length
    for (const change of changes) this.change(change)
  }

  read(target, offset, length, position) {
    const end = Math.min(this.size, position + length)
    return position < end ? this.#cache.copy(target, offset, position, end) : 0
  }

  change(change) {
    const { bytes, position, sizeAfter } = change
    if (this.#cache === this.durable || this.#cache.length < sizeAfter) {
      const larger = Buffer.alloc(Math.max(this.size, Math.ceil(sizeAfter * 1.5)), 0)
      this.#cache.copy(larger, 0, 0, this.size)
      this.#cache = larger
    }
    if (bytes) bytes.copy(this.#cache, position)
    else if (sizeAfter < this.size) this.#cache.fill(0, sizeAfter, this.size)
    this.size = sizeAfter
    this.changes.push(change)
  }

  sync() {
    this.durable = settle(this.durable, this.changes, keepsAll)
    this.changes = []
  }

  /** As Linux does: reads still see the writes, but they will never reach the disk, and the next sync succeeds. */
  forgetWrites() {
    this.changes = this.changes.map((change) => (change.bytes ? { ...change, bytes: EMPTY } : change))
  }
}

/** The disk at one instant. It costs next to nothing to take. */
class Moment {
  #durableNames
  #nameChanges
  #inodes = new Map()

  constructor(durableNames, nameChanges) {
    this.#durableNames = new Map(durableNames)
    this.#nameChanges = [...nameChanges]
    for (const inode of [...durableNames.values(), ...nameChanges.flatMap(({ inode }) => inode ?? [])]) {
      this.#inodes.set(inode, { durable: inode.durable, changes: [...inode.changes] })
    }
  }

  /** Each file by its path. */
  filesAfterPowerCut(random) {
    const names = new Map(this.#durableNames)
    const fateOfNames = anyFate(random)
    for (const change of this.#nameChanges) if (fateOfNames.keeps()) changeName(names, change)
    const contentOf = ({ durable, changes }) => settle(durable, changes, anyFate(random))
    return new Map([...names].map(([name, inode]) => [name, contentOf(this.#inodes.get(inode))]))
  }

  afterPowerCut(random) {
    return FaultyDisk.holding(this.filesAfterPowerCut(random))
  }

  /** Only the process has died: nothing is lost yet, but what it had not synced is still at risk. */
  afterKill() {
    const copies = new Map(
      [...this.#inodes].map(([inode, { durable, changes }]) => [inode, new Inode(durable, changes)]),
    )
    return new FaultyDisk(
      new Map([...this.#durableNames].map(([name, inode]) => [name, copies.get(inode)])),
      this.#nameChanges.map((change) => ({ ...change, inode: copies.get(change.inode) })),
    )
  }
}

function changeName(names, { from, to, inode }) {
  if (from) names.delete(from)
  if (to) names.set(to, inode)
}

/** A `FileSystem`. */
export class FaultyDisk {
  /** Hears of each I/O before it happens. It may throw, or return 'short' for a write or 'ignore' for a sync. */
  beforeIo = () => undefined
  /** Hears of each I/O that has changed something. */
  afterChange = () => undefined
  /** A write that would make the files longer than this, all together, is cut short there or fails with ENOSPC. */
  capacityBytes = Infinity
  /** Windows' rule: a file that is removed while it is open stays listed until it is closed, and its name is of no use. */
  listsRemovedFiles = false
  /** The inode behind each name that is only still listed. */
  #lingering = new Map()
  #durableNames
  #nameChanges
  #names

  constructor(durableNames = new Map(), nameChanges = []) {
    this.#durableNames = durableNames
    this.#nameChanges = nameChanges
    this.#names = new Map(durableNames)
    for (const change of nameChanges) changeName(this.#names, change)
  }

  static holding(files) {
    return new FaultyDisk(new Map([...files].map(([name, content]) => [name, new Inode(content)])))
  }

  moment() {
    return new Moment(this.#durableNames, this.#nameChanges)
  }

  /** A copy of each file, as reads see it. */
  files() {
    const contentOf = (inode) => {
      const content = Buffer.alloc(inode.size)
      inode.read(content, 0, inode.size, 0)
      return content
    }
    return new Map([...this.#names].map(([name, inode]) => [name, contentOf(inode)]))
  }

  get usedBytes() {
    return [...this.#names.values()].reduce((bytes, { size }) => bytes + size, 0)
  }

  open(file, create) {
    this.#refuseIfLingering(file)
    if (create && !this.#names.has(file))
      this.#io('create', file, () => this.#changeName({ to: file, inode: new Inode() }))
    const inode = this.#io('open', file, () => this.#inodeOf(file))
    let isOpen = true
    inode.timesOpen++
    const sync = () => {
      try {
        this.#io('sync', file, (fault) => fault === 'ignore' || inode.sync())
      } catch (error) {
        inode.forgetWrites()
        throw error
      }
    }
    return {
      read: (...args) => this.#io('read', file, () => inode.read(...args)),
      write: (source, offset, asked, position) =>
        this.#io('write', file, (fault) => {
          const room = Math.max(0, this.capacityBytes - this.usedBytes) + inode.size - position
          const length = Math.min(fault === 'short' ? Math.ceil(asked / 2) : asked, room)
          if (length <= 0) throw diskError('ENOSPC')
          const bytes = Buffer.from(source.subarray(offset, offset + length))
          inode.change({ bytes, position, sizeAfter: Math.max(inode.size, position + length) })
          return length
        }),
      sync,
      syncInBackground: () => new Promise(setImmediate).then(sync),
      size: () => this.#io('size', file, () => inode.size),
      truncate: (size) => this.#io('truncate', file, () => inode.change({ sizeAfter: size })),
      close: () => {
        if (isOpen) inode.timesOpen--
        isOpen = false
        for (const [name, { timesOpen }] of this.#lingering) if (timesOpen === 0) this.#lingering.delete(name)
      },
    }
  }

  list(directory) {
    const inside = (file) => path.dirname(file) === directory
    const files = () => [...this.#names.keys(), ...this.#lingering.keys()].filter(inside)
    return this.#io('list', directory, () => files().map((file) => path.basename(file)))
  }

  remove(file) {
    this.#io('remove', file, () => {
      const inode = this.#inodeOf(file)
      this.#changeName({ from: file, inode })
      if (this.listsRemovedFiles && inode.timesOpen > 0) this.#lingering.set(file, inode)
    })
  }

  rename(from, to) {
    this.#refuseIfLingering(to)
    if (this.listsRemovedFiles && this.#names.get(to)?.timesOpen > 0) throw diskError('EPERM')
    this.#io('rename', to, () => this.#changeName({ from, to, inode: this.#inodeOf(from) }))
  }

  syncDirectory(directory) {
    this.#io('syncDirectory', directory, (fault) => {
      if (fault === 'ignore') return
      const isInside = ({ from, to }) => path.dirname(from ?? to) === directory
      for (const change of this.#nameChanges.filter(isInside)) changeName(this.#durableNames, change)
      this.#nameChanges = this.#nameChanges.filter((change) => !isInside(change))
    })
  }

  #io(kind, file, perform) {
    const io = { kind, file, name: path.basename(file) }
    const result = perform(this.beforeIo(io))
    if (CHANGES.has(kind)) this.afterChange(io)
    return result
  }

  #refuseIfLingering(file) {
    if (this.#lingering.has(file)) throw diskError('EPERM')
  }

  #inodeOf(file) {
    this.#refuseIfLingering(file)
    if (!this.#names.has(file)) throw diskError('ENOENT')
    return this.#names.get(file)
  }

  #changeName(change) {
    changeName(this.#names, change)
    this.#nameChanges.push(change)
  }
}

/** For `loadFileSystem`, on the thread that has the disk. */
export const createFileSystem = (disk) => disk
