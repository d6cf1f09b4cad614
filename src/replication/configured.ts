// The options of replication's calls, once DB_CONFIG has overruled them. Each function checks what it returns.
import type { ElectOptions, JoinOptions, StartOptions } from '../api/types/index.js'
import { isObject } from '../common/options/checker.js'
import type { DbConfig } from '../common/options/db-config.js'
import { checkElectOptions, checkJoinOptions, checkStartOptions } from './options.js'

export type SiteConfig = DbConfig['replication']

/** What is not a bag of options passes unchanged, for the checker to refuse. */
function overruled<T extends object>(given: T, settings: Partial<T>): T {
  const set = Object.entries(settings).filter(([, value]) => value !== undefined)
  return set.length > 0 && isObject(given) ? { ...given, ...Object.fromEntries(set) } : given
}

export function configuredJoin(
  given: JoinOptions,
  { priority, autoInit, acks, ackTimeoutMs }: SiteConfig,
): JoinOptions {
  return checkJoinOptions(overruled(given, { priority, autoInit, acks, ackTimeoutMs }))
}

export function configuredStart(given: StartOptions, config: SiteConfig): StartOptions {
  const { priority, autoInit, acks, ackTimeoutMs, sites } = config
  const options = checkStartOptions(overruled(given, { priority, autoInit, ackTimeoutMs, sites }))
  if (options.sites !== undefined || acks === 'none' || acks === 'one') return overruled(options, { acks })
  // Berkeley DB ignores the policy when the application carries the messages, so such a file must not stop `start`.
  if (acks) {
    const advice = "Add rep_set_nsites, or pass start's option sites."
    process.emitWarning(`DB_CONFIG's repmgr_set_ack_policy needs the group's size. ${advice}`, 'ClowderWarning')
  }
  return options
}

export function configuredElection(given: ElectOptions, { sites, electionTimeoutMs }: SiteConfig): ElectOptions {
  return checkElectOptions(overruled(given, { sites, timeoutMs: electionTimeoutMs }))
}
