/** The methods of `T`, and for each `name` a `nameSync` that blocks the thread and returns the result itself. */
export type WithSync<T> = T & {
  [K in keyof T & string as `${K}Sync`]: T[K] extends (...args: infer A) => Promise<infer R> ? (...args: A) => R : never
}
