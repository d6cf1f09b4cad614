import { Bytes, commonPrefixLength, compareBytes } from '../../common/bytes.js'

/** A locked key or range, by where the bytes of its bounds are. */
export interface Piece {
  entry: number
  low: number
  lowBytes: number
  high: number
  /** Negative for a range with no end. */
  highBytes: number
  /** A key ends just after its bytes, and a range just before those of its upper bound. */
  isKey: boolean
}

export interface Cluster {
  low: Bytes
  high: Bytes | undefined
  entries: number[]
}

/**
 * Joins pieces into at most `limit` ranges, in order. It leaves open the widest gaps, which are those whose two sides
 * have the shortest prefix in common, so that locks under different prefixes stay apart.
 */
export function coalesce(view: DataView, pieces: Piece[], limit: number): Cluster[] {
  pieces.sort((a, b) => compareBytes(view, a.low, a.lowBytes, view, b.low, b.lowBytes))
  const gaps = []
  let last = pieces[0]
  for (let index = 1; index < pieces.length; index++) {
    const width = widthBetween(view, last, pieces[index])
    if (width !== undefined) gaps.push({ index, width, last })
    if (endsLater(view, pieces[index], last)) last = pieces[index]
  }
  const cuts = gaps.sort((a, b) => b.width - a.width).slice(0, limit - 1)
  cuts.sort((a, b) => a.index - b.index).push({ index: pieces.length, width: 0, last })
  const copy = (start: number, length: number): Bytes => new Bytes(length + 1).append(view, start, length)
  return cuts.map(({ index, last }, place) => {
    const members = pieces.slice(place === 0 ? 0 : cuts[place - 1].index, index)
    const high = last.highBytes < 0 ? undefined : copy(last.high, last.highBytes)
    return {
      low: copy(members[0].low, members[0].lowBytes),
      high: last.isKey ? high!.appendByte(0) : high,
      entries: members.map(({ entry }) => entry),
    }
  })
}

/** Undefined if there is no gap. Widths are only good for comparing. */
function widthBetween(view: DataView, { high, highBytes }: Piece, { low, lowBytes }: Piece): number | undefined {
  if (highBytes < 0 || compareBytes(view, low, lowBytes, view, high, highBytes) <= 0) return undefined
  const same = commonPrefixLength(view, low, view, high, Math.min(lowBytes, highBytes))
  return view.getUint8(low + same) - (same < highBytes ? view.getUint8(high + same) : 0) - 256 * same
}

function endsLater(view: DataView, a: Piece, b: Piece): boolean {
  if (a.highBytes < 0 || b.highBytes < 0) return b.highBytes >= 0
  return (compareBytes(view, a.high, a.highBytes, view, b.high, b.highBytes) || Number(a.isKey)) > 0
}
