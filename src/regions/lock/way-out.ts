/** What a caller can do if the lock that it waited for in vain is its own. It ends the error's message. */
export const WayOut = {
  LoneWrite: 'If this call belongs to that transaction, pass { txn }.',
  AmbientLoneWrite: 'If this call belongs to that transaction, leave out { txn: null }, or pass that one as txn.',
  Transaction: 'If this transaction runs inside that one, nest it with { parent }, or end that one first.',
  Child: "Children of one parent wait for each other's locks too. If that one is a sibling, run them one at a time.",
  Catalog: 'This call cannot be part of a transaction. If it is made inside that one, make it after that has ended.',
  OwnLock: 'Release that lock first, or ask with the same locker.',
} as const
