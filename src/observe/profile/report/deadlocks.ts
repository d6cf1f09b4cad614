import type { Deadlock, DeadlockStep, Profile } from '../../../api/types/profile.js'
import { groupDeadlocks } from '../deadlock-patterns.js'
import {
  codeLabel,
  countLabel,
  countOf,
  durationLabel,
  keyLabel,
  modeLabel,
  nameLabel,
  objectLabel,
  placeLabel,
  shorten,
} from '../labels.js'
import { type Markup, markup, nothing, section } from './markup.js'

const PATTERNS_SHOWN = 3
const MAX_PATTERNS = 50
const NODE_WIDTH = 132
const NODE_HEIGHT = 44
const ARROW_GAP = 7

/** The ring on which a cycle's members stand. It grows with their number. */
class Ring {
  readonly radiusX: number
  readonly radiusY: number

  constructor(readonly members: number) {
    this.radiusX = Math.max(140, members * 36)
    this.radiusY = members === 2 ? 56 : Math.max(92, members * 26)
  }

  /** `position` counts members; fractions lie between them. Two stand side by side, more start at the top. */
  at(position: number): [x: number, y: number] {
    const angle = (this.members === 2 ? Math.PI : -Math.PI / 2) + (position / this.members) * 2 * Math.PI
    return [+(this.radiusX * Math.cos(angle)).toFixed(1), +(this.radiusY * Math.sin(angle)).toFixed(1)]
  }

  /** The part of the ring from one member to the next that neither box covers. */
  arc(from: number): Array<[x: number, y: number]> {
    const clears = ([x, y]: number[], [nodeX, nodeY]: number[]) =>
      Math.abs(x - nodeX) > NODE_WIDTH / 2 + ARROW_GAP || Math.abs(y - nodeY) > NODE_HEIGHT / 2 + ARROW_GAP
    return Array.from({ length: 60 }, (_, index) => this.at(from + index / 60)).filter(
      (point) => clears(point, this.at(from)) && clears(point, this.at(from + 1)),
    )
  }
}

function drawing({ cycle, victim }: Deadlock): Markup {
  const ring = new Ring(cycle.length)
  const arrows = cycle.map((step, index) => {
    const arc = ring.arc(index)
    const [x, y] = arc[arc.length >> 1] ?? ring.at(index + 0.5)
    const [[fromX, fromY], [tipX, tipY]] = arc.length > 1 ? arc.slice(-2) : [ring.at(index), ring.at(index + 1)]
    const degrees = Math.round((Math.atan2(tipY - fromY, tipX - fromX) * 180) / Math.PI)
    return markup`<polyline points="${arc.join(' ')}"/>
      <path d="M3 0-7 5V-5Z" transform="translate(${tipX} ${tipY}) rotate(${degrees})"/>
      <text class="edge" x="${x}" y="${y + 4}">${shorten(keyLabel(step.key), 20)}</text>`
  })
  const nodes = cycle.map(({ locker, name, transaction, ...place }, index) => {
    const [x, y] = ring.at(index)
    return markup`<g class="${locker === victim && 'victim'}" transform="translate(${x} ${y})">
      <rect x="${-NODE_WIDTH / 2}" y="${-NODE_HEIGHT / 2}" width="${NODE_WIDTH}" height="${NODE_HEIGHT}" rx="8"/>
      <text class="name" y="-3">${shorten(nameLabel(name ?? transaction), 16)}</text>
      <text class="id" y="13">#${locker} · ${placeLabel(place)}</text></g>`
  })
  const [halfWidth, halfHeight] = [ring.radiusX + NODE_WIDTH / 2 + 8, ring.radiusY + NODE_HEIGHT / 2 + 4]
  const box = [-halfWidth, -halfHeight, halfWidth * 2, halfHeight * 2].join(' ')
  return markup`<svg viewBox="${box}" role="img" aria-label="A cycle of ${cycle.length}">${arrows}${nodes}</svg>`
}

function sentence(step: DeadlockStep, next: DeadlockStep, victim: number): Markup {
  const { holder } = step
  const relation = holder?.queued ? 'queued behind' : `held for ${modeLabel(holder?.mode ?? 'write')} by`
  const relative = holder?.locker !== next.locker && `, which cannot end while #${next.locker} waits`
  return markup`<li><b>#${step.locker}</b> ${codeLabel(step)} waits ${step.upgrade ? 'to upgrade' : 'for'}
    <code>${objectLabel(step)}</code> (${modeLabel(step.mode)})
    ${step.locker === victim && markup`<span class="tag">victim</span>`}
    ${holder && markup`<div class="faint">${relation} #${holder.locker} ${codeLabel(holder)}${relative}</div>`}</li>`
}

function card(pattern: Deadlock[]): Markup {
  const [first] = pattern
  const { cycle, victim, atMs } = first
  const steps = cycle.map((step, index) => sentence(step, cycle[(index + 1) % cycle.length], victim))
  return markup`<div class="card deadlock">${drawing(first)}<div><h3>A cycle of ${cycle.length}
    <span class="faint">seen ${pattern.length === 1 ? 'once,' : `${countLabel(pattern.length)} times, first`} at ${durationLabel(atMs)}</span></h3>
    <ol>${steps}</ol></div></div>`
}

export function deadlocksSection({ deadlocks, deadlockCount }: Profile): Markup {
  const cards = groupDeadlocks(deadlocks).slice(0, MAX_PATTERNS).map(card)
  const rest = cards.slice(PATTERNS_SHOWN)
  const note = markup`An arrow points from a waiter to whoever is in its way. Repeats by the same code are drawn once.
    ${deadlockCount > deadlocks.length && `The first ${countLabel(deadlocks.length)} of ${countLabel(deadlockCount)} were kept.`}`
  const body = markup`${cards.slice(0, PATTERNS_SHOWN)}
    ${rest.length > 0 && markup`<details><summary>${countOf(rest.length, 'more pattern')}</summary>${rest}</details>`}`
  return section('deadlocks', 'Deadlocks', note, cards.length > 0 ? body : nothing('No deadlocks.'))
}
