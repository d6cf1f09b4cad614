import type { Commit } from '../../api/types/index.js'
import { is, optionsChecker } from '../../common/options/options.js'
import { nextTurn } from '../../runtime/clock.js'
import { toTaggedJson } from '../formats/tagged-json.js'
import type { Job } from './job.js'
import { Output } from './output.js'

export interface ChangesArgs {
  names: string[]
  after?: string
  consumer?: string
  maxCommitBytes?: number
  /** Otherwise it ends with the last commit that has returned. */
  follows?: boolean
}

const checkArgs = optionsChecker<ChangesArgs>(
  'changes',
  { names: is.strings, after: is.string, consumer: is.string, maxCommitBytes: is.integer(1), follows: is.boolean },
  ['names'],
)
const checkConsumer = optionsChecker<{ name: string }>('removeConsumer', { name: is.string }, ['name'])

/** JSON has no undefined, so a missing value is left out. */
function lineOf({ position, changes }: Commit): string {
  const defined = (change: object): object =>
    Object.fromEntries(Object.entries(change).filter(([, field]) => field !== undefined))
  return toTaggedJson({ position, changes: changes.map(defined) })
}

/**
 * Writes a line for each commit. For a consumer it then asks for a piece of input, which the tool sends once it has
 * passed those lines on, and only then stores the place. So an interrupted run repeats lines, and skips none.
 */
export async function changes(job: Job, given: ChangesArgs): Promise<void> {
  const { names, follows, ...options } = checkArgs(given)
  const until = follows ? undefined : await job.env.position()
  const feed = job.env.changes({ ...options, databases: names, until, signal: job.signal })
  const output = new Output(job)
  let unsent: string | undefined
  const send = async (): Promise<void> => {
    const position = unsent
    unsent = undefined
    if (position === undefined) return
    await output.flush()
    if (options.consumer !== undefined && (await job.read())) await feed.acknowledge(position)
  }
  try {
    // Lines are gathered for as long as commits come without a turn of the event loop.
    for (let next = feed.next(), turn: Promise<unknown> | undefined; ;) {
      const result = await (unsent === undefined ? next : Promise.race([next, turn!.then(() => undefined)]))
      if (result?.done) return
      if (result) {
        if (unsent === undefined) turn = nextTurn()
        output.line(lineOf(result.value))
        unsent = result.value.position
        if (output.isFull) await send()
        next = feed.next()
      } else await send()
    }
  } finally {
    await feed.return!()
    if (!job.signal.aborted) await send()
  }
}

export const position = (job: Job): Promise<string> => job.env.position()

export const removeConsumer = (job: Job, args: { name: string }): Promise<void> =>
  job.env.removeConsumer(checkConsumer(args).name)
