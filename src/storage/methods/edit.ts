import { pause, perform, Procedure, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import { Edited, type Call } from '../records/call.js'
import type { AccessMethod } from './access-method.js'

/** A step: reads a record under its write lock, and stores what the call's edit makes of it. False if `put` refuses. */
export function editRecord(method: AccessMethod, call: Call): Outcome<boolean> {
  const found = method.get(call)
  if (found instanceof Procedure || call.edit!.isCallers) return new Procedure(editLater(method, call, found))
  return store(method, call, call.edit!.run(found, call), found)
}

function* editLater(method: AccessMethod, call: Call, read: Outcome<boolean>): Steps<boolean> {
  const found = read instanceof Procedure ? yield* read.steps : read
  let edited = Edited.Unchanged
  yield pause(() => (edited = call.edit!.run(found, call)))
  return yield* perform(() => store(method, call, edited, found))
}

function store(method: AccessMethod, call: Call, edited: Edited, found: boolean): Outcome<boolean> {
  if (edited === Edited.Replaced) return method.put(call)
  return edited === Edited.Deleted && found ? method.delete(call) : true
}
