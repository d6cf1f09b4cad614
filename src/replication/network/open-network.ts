import type { JoinOptions } from '../../api/types/index.js'
import { parseAddress } from '../options.js'
import { NatsNetwork } from './nats-network.js'
import type { Network, NetworkListener } from './network.js'
import { TcpNetwork } from './tcp-network.js'

export function openNetwork(options: JoinOptions, listener: NetworkListener): Promise<Network> {
  if ('nats' in options && options.nats) return NatsNetwork.open(options, listener)
  const addresses = new Map(Object.entries(options.sites).map(([id, text]) => [Number(id), parseAddress(text)]))
  return TcpNetwork.open({ envId: options.envId, secret: options.secret, addresses }, listener)
}
