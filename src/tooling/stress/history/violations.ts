import type { Violation } from '../result.js'
import { checkHistory } from './check.js'
import { type AnomalyKind, type Attempt, type Operation, showList } from './history.js'

export const MEANINGS: Record<AnomalyKind, string> = {
  G0: 'write cycle: transactions wrote keys in conflicting orders',
  G1a: 'aborted read: a transaction saw a write that never committed',
  G1b: 'intermediate read: a transaction saw half of another',
  G1c: "circular information flow: transactions saw each other's writes",
  'G-single': 'read skew: a transaction missed a write that it depends on',
  G2: 'write skew: each transaction missed a write of the next',
  'lost-update': 'lost update: two transactions overwrote the same version',
  'lost-write': 'a committed write is gone',
  'incompatible-order': 'two reads of a key fit no single order of writes',
  duplicate: 'a write was applied twice',
  internal: 'a transaction misread its own writes',
}

const showOperation = (operation: Operation): string =>
  operation[0] === 'r'
    ? `read key ${operation[1]} = ${showList(operation[2])}`
    : `append ${operation[2]} to key ${operation[1]}`

/** The anomalies of a history, each with the transactions involved and the reasoning spelt out. */
export function violationsOf(history: readonly Attempt[]): Violation[] {
  return checkHistory(history).map(({ kind, attempts, reasons }) => {
    const transactions = [...new Set(attempts)].map((attempt) => {
      const { final, operations } = history[attempt]
      return `T${attempt}: ${final ? 'the final read' : operations.map(showOperation).join(', ')}`
    })
    return { kind, message: MEANINGS[kind], witness: [...transactions, ...reasons] }
  })
}
