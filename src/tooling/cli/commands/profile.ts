import { Option, type Command } from 'commander'
import { invalid } from '../../../common/errors.js'
import { printable } from '../../../common/printable.js'
import { nowMs, sleep } from '../../../runtime/clock.js'
import type { Connection } from '../../connection/connection.js'
import type { Profile } from '../../../api/types/index.js'
import { collect, decimalBetween } from '../arguments.js'
import { environmentCommand, useEnvironment } from '../environment.js'
import { Tools } from '../../../runtime/memory/pacing.js'
import type { Terminal } from '../terminal.js'

interface Options {
  seconds: number
  output?: string[]
  stacks?: boolean
  redact?: boolean
  diff?: string[]
}

export function addProfile(program: Command, terminal: Terminal): void {
  const command = environmentCommand(program, 'profile')
    .description('record who waits for whom in a running application, and say what to change')
    .option('--seconds <n>', 'how long to record; Ctrl-C ends it early', decimalBetween(0.01, 604_800), 10)
    .option(
      '-o, --output <file>',
      'also write .html, .json, .trace.json (Perfetto) or .pb.gz (pprof); may be repeated',
      collect,
    )
    .option('--stacks', 'note the lines of code behind the locks')
    .option('--redact', 'replace each key with a number')
    .addOption(
      new Option('--diff <files...>', 'record nothing, but compare two .json profiles: before and after').conflicts([
        'seconds',
        'output',
        'stacks',
      ]),
    )
    .action(async ({ seconds, output = [], stacks, redact, diff }: Options) => {
      if (diff) return compare(terminal, diff, redact)
      const [{ checkProfileFile, writeProfile }, { redactProfile }, { summaryLines }] = await Promise.all([
        import('../../../observe/profile/write-profile.js'),
        import('../../../observe/profile/redact.js'),
        import('../../../observe/profile/summary.js'),
      ])
      for (const file of output) await checkProfileFile(file)
      const work = async (connection: Connection): Promise<void> => {
        const recorded = await record(connection, terminal, seconds, stacks)
        const profile = redact ? redactProfile(recorded) : recorded
        for (const file of output) await writeProfile(profile, file)
        const written = output.map((file) => `Wrote ${printable(file)}`)
        await terminal.print([...summaryLines(profile), ...(written.length > 0 ? ['', ...written] : [])])
      }
      await useEnvironment(command, terminal, work, { liveOnly: true, handlesInterrupt: true })
    })
}

async function compare(terminal: Terminal, files: string[], redact = false): Promise<void> {
  if (files.length !== 2) throw invalid(`--diff takes two profiles, before and after, and was given ${files.length}`)
  const [{ readProfile }, { redactProfile }, { diffLines }] = await Promise.all([
    import('../../../observe/profile/write-profile.js'),
    import('../../../observe/profile/redact.js'),
    import('../../../observe/profile/diff.js'),
  ])
  const [before, after] = (await Promise.all(files.map(readProfile))).map((profile) =>
    redact ? redactProfile(profile) : profile,
  )
  await terminal.print(diffLines(before, after))
}

/** The owner asks for input once it is recording, and stops at the input's end. */
async function record(connection: Connection, terminal: Terminal, seconds: number, stacks?: boolean): Promise<Profile> {
  let isAnswered = false
  async function next(): Promise<IteratorResult<Buffer>> {
    const endMs = nowMs() + seconds * 1000
    for (let leftMs; !isAnswered && !terminal.surroundings.signal.aborted && (leftMs = endMs - nowMs()) > 0;) {
      terminal.progress(`Recording process ${connection.pid}: ${Math.ceil(leftMs / 1000)} s left`)
      await sleep(Math.min(leftMs, Tools.ProgressMs))
    }
    return { done: true, value: undefined }
  }
  try {
    return JSON.parse(await connection.call('profile', { stacks }, { input: { next } })) as Profile
  } finally {
    isAnswered = true
  }
}
