import { getEnvironmentData, parentPort, workerData } from 'node:worker_threads'
import { OPENED_BY_TOOL } from '../src/tooling/connection/connection.js'
import { failureFrame } from '../src/tooling/connection/frames.js'
import { joinAsGuest } from '../src/tooling/connection/guest.js'
import { LocalConnection } from '../src/tooling/connection/local-connection.js'
import { PortStream } from '../src/tooling/connection/port-stream.js'
import { ToolServer } from '../src/tooling/connection/server.js'

async function main(): Promise<void> {
  // The supervisor joins the other end to one tool's socket.
  const stream = new PortStream(parentPort!)
  try {
    const env = await joinAsGuest(workerData as string)
    const input = stream.iterator({ destroyOnReturn: false })
    const ownerIsTool = getEnvironmentData(OPENED_BY_TOOL) === true
    if (env) await new ToolServer(new LocalConnection(env), stream).serve(input, ownerIsTool)
  } catch (error) {
    stream.write(failureFrame(error))
  }
  stream.end(() => process.exit())
}

void main()
