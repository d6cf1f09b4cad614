import { Fifo } from '../../common/fifo.js'
import type { Sleeper } from '../../runtime/memory/sleeper.js'
import { channelOf } from '../../runtime/memory/wait.js'

export interface Place {
  /** On which it hears that it has become the first. */
  readonly channel: number
  hasLeft: boolean
}

/** The async callers that wait for a queue's records. Only the first watches the queue, so a record costs one try. */
export class ConsumerLine {
  private readonly sleeper: Sleeper
  private places = new Fifo<Place>()
  private present = 0
  private joined = 0

  constructor(sleeper: Sleeper) {
    this.sleeper = sleeper
  }

  join(): Place {
    const place = { channel: channelOf(this.joined++), hasLeft: false }
    this.places.push(place)
    this.present++
    return place
  }

  isFirst(place: Place): boolean {
    return this.places.first === place
  }

  leave(place: Place | undefined): void {
    if (!place || place.hasLeft) return
    place.hasLeft = true
    this.present--
    if (!this.isFirst(place)) return this.sweep()
    while (this.places.first?.hasLeft) this.places.shift()
    if (this.places.first) this.sleeper.pollSoon(this.places.first.channel)
  }

  /** Callers that time out behind a patient one would otherwise pile up. */
  private sweep(): void {
    if (this.places.length <= 2 * this.present) return
    const { places } = this
    this.places = new Fifo()
    for (let place; (place = places.shift());) if (!place.hasLeft) this.places.push(place)
  }
}
