export { open, openTemporary } from './api/open.js'
export { ClowderError } from './common/errors.js'
export { EID_BROADCAST, EID_INVALID } from './replication/protocol/messages.js'
export type * from './api/types/index.js'
