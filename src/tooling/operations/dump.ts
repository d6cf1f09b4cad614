import type { Descriptor } from '../../storage/records/descriptor.js'
import { is, optionsChecker } from '../../common/options/options.js'
import { expiryOf } from '../../api/internals.js'
import type { Database, Transaction } from '../../api/types/index.js'
import { decodedHandle, descriptorsOf, rawHandle, allSettingsOf } from './databases.js'
import { DumpWriter, type DumpArgs, type DumpRecord, type DumpRecords } from './dump-writer.js'
import type { Job } from './job.js'
import { sequencesOf } from './sequences.js'

const checkArgs = optionsChecker<DumpArgs>(
  'dump',
  { name: is.string, format: is.oneOf('bytevalue', 'print', 'jsonl'), keys: is.boolean, berkeley: is.boolean },
  ['format'],
)

/** Writes one snapshot of the databases. `renumbered` are those whose record numbers a load would not give back. */
export async function dump(job: Job, given: DumpArgs): Promise<{ renumbered: string[] }> {
  const args = checkArgs(given)
  const descriptors = await descriptorsOf(job, args.name)
  // An index that is made after the snapshot may not hold for the snapshot's records.
  const settings = await Promise.all(descriptors.map((descriptor) => allSettingsOf(job, descriptor)))
  const txn = job.env.begin({ isolation: 'snapshot', name: 'clowder dump', timeoutMs: 0 })
  try {
    const writer = new DumpWriter(job, args)
    for (const [at, descriptor] of descriptors.entries()) {
      const handle = (args.format === 'jsonl' ? decodedHandle : rawHandle)(job, descriptor)
      await writer.write(descriptor, settings[at], recordsOf(handle, descriptor, txn))
    }
    // They are read after the snapshot was taken, so they are past every number that its records hold.
    if (args.name === undefined && !args.berkeley) await writer.writeSequences(await sequencesOf(job))
    return { renumbered: [...writer.renumbered] }
  } finally {
    await txn.commit().catch(() => undefined)
  }
}

function recordsOf(handle: Database<unknown, unknown>, { expiry }: Descriptor, txn: Transaction): DumpRecords {
  async function* withExpiry(): AsyncGenerator<DumpRecord> {
    for await (const { key, value } of handle.range({ txn })) {
      yield { key, value, expiresMs: await expiryOf(handle, key, { txn }) }
    }
  }
  return expiry ? withExpiry() : handle.range({ txn })
}
