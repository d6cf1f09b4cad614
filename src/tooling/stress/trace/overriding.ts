type Method = (...args: unknown[]) => unknown

/**
 * The object, with some members replaced. Its own methods still run on itself. The result is no instance of its class,
 * so that code which has a shorter way for that class goes through these members too.
 */
export function overriding<T extends object>(target: T, overrides: Partial<T>): T {
  return new Proxy(target, {
    getPrototypeOf: () => Object.prototype,
    get(_, name) {
      if (Object.hasOwn(overrides, name)) return overrides[name as keyof T]
      const member: unknown = Reflect.get(target, name)
      return typeof member === 'function' ? (member as Method).bind(target) : member
    },
  })
}
