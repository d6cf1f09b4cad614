type Method = (...args: unknown[]) => unknown

/** The object, with some members replaced. Its own methods still run on itself. */
export function overriding<T extends object>(target: T, overrides: Partial<T>): T {
  return new Proxy(target, {
    get(_, name) {
      if (Object.hasOwn(overrides, name)) return overrides[name as keyof T]
      const member: unknown = Reflect.get(target, name)
      return typeof member === 'function' ? (member as Method).bind(target) : member
    },
  })
}
