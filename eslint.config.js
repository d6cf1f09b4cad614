import js from '@eslint/js'
import { defineConfig, globalIgnores } from 'eslint/config'
import globals from 'globals'
import tseslint from 'typescript-eslint'
import { importDirection } from './.ci/import-rule.js'

/** Lowest first. Each may import those before it. */
const LAYERS = [
  'src/common/errors.ts',
  'src/api/types',
  'src/common',
  'src/runtime',
  'src/regions/log',
  'src/regions/buffer',
  'src/regions/lock',
  'src/regions/txn',
  'src/storage/btree',
  'src/storage/records',
  'src/storage/methods',
  'src/storage/expiry',
  'src/storage/indexes',
  'src/storage/open-method.ts',
  'src/observe/recorder',
  'src/engine',
  'src/observe/stats',
  'src/observe/profile',
  'src/replication',
  'src/api',
  'src/remote',
  'src/api/open.ts',
  'src/api/restore.ts',
  'src/index.ts',
  'src/tooling/stress',
  'src/adapters',
  'src/observe/metrics',
  'src/tooling/formats',
  'src/tooling/operations',
  'src/tooling/salvage',
  'src/tooling/connection',
  'src/tooling/cli',
  'actors',
  'workers',
]

const TIMERS = ['setTimeout', 'setInterval', 'setImmediate', 'clearTimeout', 'clearInterval', 'clearImmediate']
const useClock = { message: "A program's tests may fake it. Use src/runtime/clock.ts." }
const restricted = (...names) => ['error', ...names.map((name) => ({ name, ...useClock }))]

export default defineConfig(
  globalIgnores(['dist', 'coverage', '**/node_modules']),
  { extends: [js.configs.recommended, tseslint.configs.recommended], languageOptions: { globals: globals.node } },
  {
    files: ['{src,actors,workers}/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    plugins: { clowderdb: { rules: { 'import-direction': importDirection } } },
    rules: {
      'clowderdb/import-direction': ['error', LAYERS],
      '@typescript-eslint/consistent-type-imports': ['error', { disallowTypeAnnotations: false }],
      // Enums name offsets and tags in shared memory, so they repeat values and meet plain numbers.
      '@typescript-eslint/no-duplicate-enum-values': 'off',
      '@typescript-eslint/no-unsafe-enum-comparison': 'off',
      '@typescript-eslint/no-unsafe-enum-assignment': 'off',
      // A step throws a `Wait`, which is no error and so costs no stack trace.
      '@typescript-eslint/only-throw-error': ['error', { allow: [{ from: 'file', name: ['Wait', 'ClowderError'] }] }],
      // An async method with no await still turns a throw into a rejection, which the interface promises.
      '@typescript-eslint/require-await': 'off',
      // Callers get back the very thing that their own code threw, or their signal's reason.
      '@typescript-eslint/prefer-promise-reject-errors': [
        'error',
        { allowThrowingAny: true, allowThrowingUnknown: true },
      ],
    },
  },
  {
    rules: {
      eqeqeq: ['error', 'always', { null: 'ignore' }],
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }],
    },
  },
  {
    files: ['src/**/*.ts'],
    ignores: ['src/runtime/clock.ts'],
    rules: {
      'no-restricted-globals': restricted(...TIMERS, 'queueMicrotask', 'performance'),
      'no-restricted-imports': restricted('node:timers', 'node:timers/promises', 'node:perf_hooks'),
      'no-restricted-properties': [
        'error',
        ...['process.hrtime', 'process.nextTick', 'Date.now', 'AbortSignal.timeout']
          .map((name) => name.split('.'))
          .map(([object, property]) => ({ object, property, ...useClock })),
      ],
    },
  },
  {
    files: ['{src,actors,workers}/**/*.ts'],
    ignores: ['src/regions/**'],
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector: 'ImportSpecifier[imported.name=/^(Buffer|Group|Lock|Log|Txn)Word$/]',
          message: "A region's words are private to its folder. Give the region a method.",
        },
      ],
    },
  },
  { files: ['src/api/types/**', 'test/**'], rules: { '@typescript-eslint/no-explicit-any': 'off' } },
  { files: ['**/*.cjs'], rules: { '@typescript-eslint/no-require-imports': 'off' } },
)
