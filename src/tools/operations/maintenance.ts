import type { Job } from '../job.js'

export function checkpoint({ env }: Job): Promise<void> {
  return env.checkpoint()
}
