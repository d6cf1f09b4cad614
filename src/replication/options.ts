import { serialize } from 'node:v8'
import { invalid } from '../common/errors.js'
import { describeValue } from '../common/printable.js'
import { isObject } from '../common/options/checker.js'
import { MAX_SITES, MAX_TIMEOUT_MS } from '../common/options/limits.js'
import { isBytes } from '../common/codecs/shapes.js'
import { is, optionsChecker, rule, type Rules } from '../common/options/options.js'
import type { ElectOptions, JoinOptions, SiteOptions, StartOptions, WaitOptions } from '../api/types/index.js'
import type { Address } from './network/tcp-dialer.js'

export const DEFAULT_ACK_TIMEOUT_MS = 5000

const MAX_SITE_ID = 2 ** 31 - 1
const MAX_CDATA_BYTES = 64 * 1024
const MAX_JOIN_BYTES = 200 * 1024
const ADDRESS = /^(?:\[([^\]\s]{1,255})\]|([^:\s]{1,255})):(\d{1,5})$/
/** It becomes one token of a NATS subject. */
const GROUP_NAME = /^[\w-]{1,128}$/

const siteId = is.integer(0, MAX_SITE_ID)
const groupSize = is.integer(1, MAX_SITES)

const SITE_RULES: Rules<SiteOptions> = {
  priority: is.integer(0),
  autoInit: is.boolean,
  acks: is.oneOf('none', 'one', 'quorum', 'all'),
  ackTimeoutMs: is.integer(1, MAX_TIMEOUT_MS),
}

export function checkSiteId(id: unknown): void {
  if (!siteId.accepts(id)) throw invalid(`a site's envId must be ${siteId.expected}, not ${describeValue(id)}`)
}

const checkEachStartOption = optionsChecker<StartOptions>(
  'start',
  {
    ...SITE_RULES,
    role: is.oneOf('master', 'client'),
    cdata: rule(`a Uint8Array of at most ${MAX_CDATA_BYTES} bytes`, (v) => isBytes(v) && v.length <= MAX_CDATA_BYTES),
    sites: groupSize,
  },
  ['role'],
)

export function checkStartOptions(given: unknown): StartOptions {
  const options = checkEachStartOption(given)
  const { acks, sites, role, priority, cdata } = options
  if ((acks === 'quorum' || acks === 'all') && sites === undefined) {
    throw invalid(`acks '${acks}' needs the option sites: the number of sites in the group.`)
  }
  if (role === 'master' && priority === 0) throw invalid('a site with priority 0 never becomes master')
  return { ...options, cdata: cdata && new Uint8Array(cdata) }
}

export const checkElectOptions = optionsChecker<ElectOptions>(
  'elect',
  { sites: groupSize, timeoutMs: is.integer(1, MAX_TIMEOUT_MS) },
  ['sites'],
)

export const checkReadyOptions = optionsChecker<WaitOptions>('ready', { signal: is.signal })
export const checkWaitForOptions = optionsChecker<WaitOptions>('waitFor', { signal: is.signal })

export function parseAddress(text: unknown): Address {
  const [, inBrackets, host = inBrackets, port] = (typeof text === 'string' && ADDRESS.exec(text)) || []
  if (host && Number(port) >= 1 && Number(port) <= 65535) return { host, port: Number(port) }
  throw invalid(`a site's address must be "host:port", not ${describeValue(text)}`)
}

const checkEachJoinOption = optionsChecker<
  SiteOptions & Record<'envId' | 'secret' | 'sites' | 'nats' | 'forwardWrites', unknown>
>(
  'join',
  {
    ...SITE_RULES,
    envId: siteId,
    // The checker would quote a wrong value, and errors end up in logs.
    secret: is.anything,
    sites: rule('the addresses by id or, with nats, a list of ids', isObject),
    nats: is.anything,
    forwardWrites: is.boolean,
  },
  ['envId', 'sites'],
)

export function checkJoinOptions(given: unknown): JoinOptions {
  const options = checkEachJoinOption(given)
  const { envId, secret, sites, nats, acks } = options
  if (typeof secret !== 'string' || secret === '')
    throw invalid('join needs the option secret: a string that is not empty.')
  if (Array.isArray(sites) !== (nats !== undefined)) {
    throw invalid('sites must be a list of ids when nats is given, and otherwise an object of "host:port" by id.')
  }
  const ids: unknown[] = Array.isArray(sites) ? [...(sites as unknown[])] : checkAddresses(sites as object)
  ids.forEach(checkSiteId)
  if (ids.length > MAX_SITES) throw invalid(`a group has at most ${MAX_SITES} sites, not ${ids.length}`)
  if (new Set(ids).size < ids.length) throw invalid('sites lists an id twice')
  if (!ids.includes(envId)) throw invalid(`sites must list this site too, and has no ${envId as number}`)
  if (acks === 'one' && ids.length === 1) throw invalid("acks 'one' needs a second site")
  if (nats !== undefined) checkNats(nats)
  const copy = structuredClone({ ...options }) as JoinOptions
  if (serialize(copy).length > MAX_JOIN_BYTES)
    throw invalid(`the options of join may take ${MAX_JOIN_BYTES} bytes at most`)
  return copy
}

function checkAddresses(sites: object): unknown[] {
  const addresses = Object.values(sites).map((text) => JSON.stringify(parseAddress(text)))
  if (new Set(addresses).size < addresses.length) throw invalid('sites gives two sites the same address')
  return Object.keys(sites).map((key) => (String(Number(key)) === key ? Number(key) : key))
}

function checkNats(nats: unknown): void {
  const { servers, group } = isObject(nats) ? nats : ({} as Record<string, unknown>)
  if (!Array.isArray(servers) || servers.length === 0 || servers.some((server) => typeof server !== 'string')) {
    throw invalid('nats.servers must be a list of addresses that is not empty')
  }
  if (typeof group !== 'string' || !GROUP_NAME.test(group)) {
    throw invalid(`nats.group must be 1 to 128 letters, digits, "_" and "-", not ${describeValue(group)}`)
  }
  try {
    structuredClone(nats)
  } catch {
    throw invalid(
      'the nats options go to another thread, so they cannot hold functions. For an authenticator, pass creds or nkeySeed.',
    )
  }
}
