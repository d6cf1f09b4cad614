export { open } from './api/open.js'
export { ClowderError } from './base/errors.js'
export type * from './types/index.js'
