export type {
  Blocker,
  Cause,
  Charge,
  Deadlock,
  DeadlockStep,
  Finding,
  FindingKind,
  Frame,
  HotObject,
  LockedObject,
  Party,
  Profile,
  ProfileKey,
  Wait,
  WaitOutcome,
} from '../../api/types/profile.js'
export { writeProfile, type WriteProfileOptions } from './write-profile.js'
