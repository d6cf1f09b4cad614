export type {
  Blocker,
  Charge,
  Deadlock,
  DeadlockStep,
  Finding,
  Frame,
  HotObject,
  LockedObject,
  Party,
  Profile,
  ProfileKey,
  Wait,
} from '../types/profile.js'
export { writeProfile, type WriteProfileOptions } from './write-profile.js'
