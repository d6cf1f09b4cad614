import { codeOf } from '../../common/errors.js'
import { identityOf } from '../fs/identity.js'
import { holdName } from './guard.js'

/**
 * Lets one of the processes that have lost their owner start the engine's threads, while the others leave it the
 * cores. It decides nothing: only the claim does. Undefined if another is at it.
 */
export async function standForOwner(home: string): Promise<{ withdraw(): void } | undefined> {
  try {
    const server = await holdName(`candidate-${String(identityOf(home))}`)
    return { withdraw: () => void server?.close() }
  } catch (error) {
    if (codeOf(error) === 'EADDRINUSE') return undefined
    throw error
  }
}
