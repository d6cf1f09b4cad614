import { Topic } from '../../runtime/memory/control-layout.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { Wait } from '../../runtime/memory/wait.js'
import { LogWord } from './log-layout.js'

const enum Readers {
  None,
  Awake,
  /** One of them waits for a writer to finish. */
  Waiting,
}

/**
 * What writers and the readers of change feeds tell each other. While there is no feed, it costs a writer two loads.
 */
export class FeedSignals {
  private readonly words: Int32Array
  private readonly thread: Thread

  constructor(words: Int32Array, thread: Thread) {
    this.words = words
    this.thread = thread
  }

  /** Changes when a database's feed may have been turned on or off. It is 0 while no database can have one. */
  get switches(): number {
    return this.words[LogWord.FeedSwitches]
  }

  noteSwitch(): void {
    Atomics.add(this.words, LogWord.FeedSwitches, 1)
  }

  /**
   * Call it after readers can see that the writer has finished. Only the first one after a reader's last look wakes it.
   */
  noteFinishedWriter(): void {
    if (this.words[LogWord.FeedReaders] === Readers.None) return
    const was: Readers = Atomics.compareExchange(this.words, LogWord.FeedReaders, Readers.Waiting, Readers.Awake)
    if (was === Readers.Waiting) this.thread.broadcast(Topic.Feed)
  }

  /** A wait that looks at `isReady` when a writer has finished. Its caller may give up. */
  waitForWriter(isReady: () => boolean): Wait {
    const wait = new Wait(() => {
      Atomics.store(this.words, LogWord.FeedReaders, Readers.Waiting)
      return isReady()
    }, Topic.Feed)
    wait.cancel = () => {}
    return wait
  }
}
