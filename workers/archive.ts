import { once } from 'node:events'
import { parentPort } from 'node:worker_threads'
import type { ArchiveStart } from '../actors/transaction/archive-link.js'
import { ArchiveService } from '../src/engine/archive/archive-service.js'
import { homeDirectory } from '../src/engine/home-directory.js'
import { loadOwnFileSystem } from '../src/engine/own-file-system.js'
import { serve } from '../src/engine/rpc.js'
import { Log } from '../src/regions/log/log.js'
import { Region } from '../src/runtime/memory/region.js'
import { Thread } from '../src/runtime/memory/thread.js'

async function main(): Promise<void> {
  const [{ settings, memory, slot, serves }] = (await once(parentPort!, 'message')) as [ArchiveStart]
  const fileSystem = await loadOwnFileSystem(settings)
  // It only reads the log's files and its bounds, so it takes no step and needs no slot of its own.
  const thread = new Thread(memory.control, slot)
  const directory = homeDirectory(settings, fileSystem, thread)
  const log = new Log(new Region(memory.transactions), thread, directory, settings.logFileSize)
  // A log file that stayed open here would keep its space after a checkpoint has removed it.
  serve(new ArchiveService(settings.logArchive!, fileSystem, log), serves, () => log.files.close())
}

void main()
