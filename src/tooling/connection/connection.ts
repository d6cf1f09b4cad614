import type { ArgsOf, OperationName, ResultOf } from '../operations/index.js'

/** The tool's side of a job's streams. */
export interface CallStreams {
  input?: AsyncIterator<Buffer>
  output?: (bytes: Buffer) => Promise<void>
  progress?: (text: string) => void
}

/** What a job on the server has to say next. The bytes of 'output' are the answer's part. */
export type JobNews = 'wantsInput' | 'output' | { progress: string } | { result: unknown }

/** A way to run operations on an environment, whichever process has it open. */
export interface Connection {
  /** Whether it was open already. If not, this process has opened it, until `close`. */
  readonly isLive: boolean
  /** Whether the process that has it open is another tool, which will not end while this one is connected. */
  readonly ownerIsTool: boolean
  /** Of the process that has it open. */
  readonly pid: number
  /** One at a time. `args` are JSON data, and the result is anything that the 'msgpack' encoding holds. */
  call<Name extends OperationName>(name: Name, args: ArgsOf<Name>, streams?: CallStreams): Promise<ResultOf<Name>>
  /** Cancels a call that is under way. */
  close(): Promise<void>
}

/** An input's next piece that is not empty, or undefined at its end. */
export async function nextInput({ input }: CallStreams): Promise<Buffer | undefined> {
  for (let piece; (piece = await input?.next()) && !piece.done;) if (piece.value.length > 0) return piece.value
  return undefined
}
