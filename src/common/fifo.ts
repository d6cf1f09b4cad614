/** A queue whose every operation takes constant time, however long it grows. An array's `shift` does not. */
export class Fifo<T> {
  private items: Array<T | undefined> = []
  private next = 0

  get length(): number {
    return this.items.length - this.next
  }

  get first(): T | undefined {
    return this.items[this.next]
  }

  push(item: T): void {
    this.items.push(item)
  }

  shift(): T | undefined {
    if (this.length === 0) return undefined
    const item = this.items[this.next]
    this.items[this.next++] = undefined
    if (this.next * 2 >= this.items.length) {
      this.items = this.items.slice(this.next)
      this.next = 0
    }
    return item
  }
}
