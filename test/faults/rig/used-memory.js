// Allocating the regions costs ten times as much as a small recovery, so those of a closed environment are used again.
import { allocateSharedMemory, clearSharedMemory } from '../../../dist/src/engine/shared-memory.js'
import { enumsOf } from './layouts.js'

const { BufferWord } = enumsOf('regions/buffer/buffer-layout')
const { Control, Slot } = enumsOf('runtime/memory/control-layout')
const { TxnWord } = enumsOf('regions/txn/txn-layout')
/** Of the lesser regions, no test here uses more. */
const FRONT_WORDS = 16 * 1024

const spare = []

export function takeMemory(settings) {
  const memory = spare.pop()
  if (!memory) return allocateSharedMemory(settings)
  const { buffers, control, locks: _locks, transactions, ...lesser } = memory
  clearSharedMemory(memory)
  // And what a restart keeps.
  new Int32Array(control).fill(0)[Control.SlotsUsed] = Slot.FirstCaller
  new Int32Array(buffers.table).fill(0, BufferWord.FileIds, BufferWord.FileTexts)
  new Int32Array(transactions).fill(0, TxnWord.Mutex, TxnWord.WriterOrder).fill(0, TxnWord.PreparedOwners, TxnWord.Size)
  for (const region of Object.values(lesser)) new Int32Array(region).fill(0, 0, FRONT_WORDS)
  return memory
}

export function giveBackMemory(memory) {
  spare.push(memory)
}
