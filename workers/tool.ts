import { parentPort, workerData } from 'node:worker_threads'
import type { Settings } from '../src/engine/settings.js'
import { failureFrame } from '../src/tooling/connection/frames.js'
import { joinAsGuest } from '../src/tooling/connection/guest.js'
import { LocalConnection } from '../src/tooling/connection/local-connection.js'
import { PortStream } from '../src/tooling/connection/port-stream.js'
import { ToolServer } from '../src/tooling/connection/server.js'

const { home, isOpenedByTool = false } = workerData as Pick<Settings, 'home' | 'isOpenedByTool'>

async function main(): Promise<void> {
  // The supervisor joins the other end to one tool's socket.
  const stream = new PortStream(parentPort!)
  try {
    const env = await joinAsGuest(home)
    const input = stream.iterator({ destroyOnReturn: false })
    if (env) await new ToolServer(new LocalConnection(env), stream).serve(input, isOpenedByTool)
  } catch (error) {
    stream.write(failureFrame(error))
  }
  stream.end(() => process.exit())
}

void main()
