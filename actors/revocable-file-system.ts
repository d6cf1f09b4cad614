import type { FileSystem, OpenFile } from '../src/runtime/fs/file-system.js'
import { restarted } from '../src/runtime/memory/thread.js'

type Method = (...args: unknown[]) => unknown

/** An actor's way to the disk, which can be cut as if its thread had ended. It guards every method alike. */
export class RevocableFileSystem {
  readonly fileSystem: FileSystem
  private readonly files = new Set<OpenFile>()
  private readonly underWay = new Set<Promise<unknown>>()
  private isRevoked = false

  constructor(real: FileSystem) {
    const open = (...args: Parameters<FileSystem['open']>): OpenFile => this.adopt(real.open(...args))
    this.fileSystem = this.guard(real, { open: (...args) => this.guarded(() => open(...args)) })
  }

  /** Every call fails from now on. When this resolves, none is under way and every file is closed. */
  async revoke(): Promise<void> {
    this.isRevoked = true
    await Promise.allSettled(this.underWay)
    for (const file of this.files) {
      try {
        file.close()
      } catch {
        // The descriptor is free even so, and nothing counts as durable for having been closed.
      }
    }
    this.files.clear()
  }

  private adopt(file: OpenFile): OpenFile {
    this.files.add(file)
    return this.guard(file, { close: () => void (!this.isRevoked && this.files.delete(file) && file.close()) })
  }

  private guard<T extends object>(real: T, overrides: Partial<T>): T {
    return new Proxy<Record<PropertyKey, unknown>>(overrides, {
      get: (made, name) => {
        if (Object.hasOwn(made, name)) return made[name]
        const member = (real as Record<PropertyKey, unknown>)[name]
        if (typeof member !== 'function') return member
        return (made[name] = (...args: unknown[]) => this.guarded(() => (member as Method).apply(real, args)))
      },
    }) as T
  }

  private guarded<T>(call: () => T): T {
    if (this.isRevoked) throw restarted()
    const result = call()
    return result instanceof Promise ? (this.track(result) as T) : result
  }

  /** Work that ends after the revocation counts as failed, so that its caller takes no further step. */
  private async track(work: Promise<unknown>): Promise<unknown> {
    this.underWay.add(work)
    const result = await work.finally(() => this.underWay.delete(work))
    if (this.isRevoked) throw restarted()
    return result
  }
}
