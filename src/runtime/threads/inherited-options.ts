const PRELOAD_FLAGS = ['-r', '--require', '--import', '--loader', '--experimental-loader']
/** Yarn's Plug'n'Play. Without it the engine's threads could not find their own files. */
const RESOLVER = /\.pnp\.(c?js|loader\.mjs)$/
const PERMISSION_FLAG = /^--((experimental-)?permission|allow-[a-z-]+)$/
const FLAGS_WITH_VALUE = [...PRELOAD_FLAGS, '--allow-fs-read', '--allow-fs-write']

interface NodeOption {
  flag: string
  value: string
  /** As it was written: one word or two. */
  words: string[]
}

function* optionsIn(words: readonly string[]): Generator<NodeOption> {
  for (let at = 0; at < words.length; at++) {
    const [name, ...rest] = words[at].split('=')
    const flag = name.replaceAll('_', '-')
    const hasOwnWord = rest.length === 0 && FLAGS_WITH_VALUE.includes(flag) && at + 1 < words.length
    yield hasOwnWord
      ? { flag, value: words[at + 1], words: [words[at], words[++at]] }
      : { flag, value: rest.join('='), words: [words[at]] }
  }
}

const isPreload = ({ flag }: NodeOption): boolean => PRELOAD_FLAGS.includes(flag)
const isResolver = (option: NodeOption): boolean => isPreload(option) && RESOLVER.test(option.value)

/** As Node reads NODE_OPTIONS: spaces separate, double quotes group, and inside those a backslash escapes. */
function splitWords(text: string): string[] {
  const unquote = (_: string, inside: string): string => inside.replace(/\\(.)/gs, '$1')
  const words = text.match(/(?:[^ "]|"(?:[^"\\]|\\.)*")+/gs) ?? []
  return words.map((word) => word.replace(/"((?:[^"\\]|\\.)*)"/gs, unquote))
}

const quote = (word: string): string => `"${word.replace(/["\\]/g, '\\$&')}"`

/**
 * What one of the engine's threads takes over from the program's options. The program's preloads stay out, since they
 * would run again. Its permissions go along, since a thread that is not given them has every right.
 */
export function inheritedOptions(
  execArgv: readonly string[],
  env: NodeJS.ProcessEnv,
): { execArgv: string[]; env: Record<string, string> } {
  const fromCommand = [...optionsIn(execArgv)].filter(
    (option) => isResolver(option) || PERMISSION_FLAG.test(option.flag),
  )
  const fromEnv = [...optionsIn(splitWords(env.NODE_OPTIONS ?? ''))].filter(
    (option) => isResolver(option) || !isPreload(option),
  )
  // Each thread would repeat Node's warnings about the permission model.
  const isRestricted = [...fromCommand, ...fromEnv].some(({ flag }) => PERMISSION_FLAG.test(flag))
  return {
    execArgv: [...fromCommand.flatMap(({ words }) => words), ...(isRestricted ? ['--no-warnings'] : [])],
    env: { ...env, NODE_OPTIONS: fromEnv.flatMap(({ words }) => words.map(quote)).join(' ') },
  }
}
