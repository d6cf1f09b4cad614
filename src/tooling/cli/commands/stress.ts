import { InvalidArgumentError, Option, type Command } from 'commander'
import { DURABILITIES, ISOLATIONS } from '../../../common/options/choices.js'
import { FAULTS, WORKLOADS, type StressOptions } from '../../stress/options.js'
import { decimal } from '../arguments.js'
import { ExitCode } from '../exit-codes.js'
import type { Terminal } from '../terminal.js'

type Options = Omit<StressOptions, 'jitterMs' | 'lockTimeoutMs'> & {
  jitter?: number
  lockTimeout?: number
  json?: true
}

function faultList(text: string): string[] {
  const faults = text.split(',')
  if (faults.every((fault) => (FAULTS as readonly string[]).includes(fault))) return faults
  throw new InvalidArgumentError(`Allowed choices are ${FAULTS.join(', ')}.`)
}

export function addStress(program: Command, terminal: Terminal): void {
  program
    .command('stress')
    .description('run a workload on many threads and check the result; exits 1 on a violation')
    .option('-h, --home <dir>', 'a new or empty directory, which is kept (default: a temporary one)')
    .option('--workload <name>', `${WORKLOADS.join(', ')}, or the path of your module (default: bank)`)
    .option('--threads <n>', 'worker threads (default: the cores, from 2 to 8)', decimal)
    .option('--processes <n>', 'divide the threads among this many processes that share the environment', decimal)
    .option('--clients <n>', 'concurrent clients on each thread (default: 4)', decimal)
    .option('--seconds <n>', 'how long clients run (default: 10)', decimal)
    .option('--steps <n>', 'stop each client after this many steps', decimal)
    .option('--seed <n>', 'decides the operations (default: random)', decimal)
    .option('--keys <n>', 'how many keys to choose from (default: 100)', decimal)
    .option('--skew <s>', 'the Zipf exponent of that choice (default: 0, uniform)', decimal)
    .addOption(new Option('--isolation <level>', 'serializable unless given').choices(ISOLATIONS))
    .addOption(new Option('--durability <level>', 'write unless given').choices(DURABILITIES))
    .addOption(
      new Option('--jitter [ms]', 'delay at locks and commits, up to this long').preset('2').argParser(decimal),
    )
    .option('--faults <list>', `${FAULTS.join(', ')}, or both with a comma`, faultList)
    .option('--lock-timeout <ms>', 'how long a lock may be waited for (default: 10000)', decimal)
    .option('--cache-size <bytes>', 'the size of the cache (default: 64 MiB)', decimal)
    .option('--profile <file>', 'write a contention profile: .html, .json, .trace.json or .pb.gz')
    .option('--stacks', 'add lines of code to the profile')
    .option('--history <file>', "write the history in the JSON that Jepsen's Elle reads")
    .option('--no-check-history', "do not record your own workload's calls, nor search them for cycles")
    .option('--json', 'print the result as JSON')
    .action(async ({ jitter, lockTimeout, json, ...options }: Options) => {
      const [{ stress }, { progressLine, summaryLines }] = await Promise.all([
        import('../../stress/index.js'),
        import('../../stress/summary.js'),
      ])
      const { profile, ...result } = await stress({
        ...options,
        // DB_HOME and the current directory name real data, so only an explicit -h counts.
        home: options.home ?? (program.getOptionValue('home') as string | undefined),
        jitterMs: jitter,
        lockTimeoutMs: lockTimeout,
        signal: terminal.surroundings.signal,
        onProgress: (progress) => terminal.progress(progressLine(progress, options.seconds)),
      })
      terminal.clearProgress()
      await terminal.print(json ? [JSON.stringify(result, undefined, 2)] : summaryLines(result))
      if (!result.ok) terminal.exitCode = ExitCode.No
      else if (terminal.surroundings.signal.aborted) terminal.exitCode = ExitCode.Interrupted
    })
}
