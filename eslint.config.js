import js from '@eslint/js'
import { defineConfig, globalIgnores } from 'eslint/config'
import globals from 'globals'
import tseslint from 'typescript-eslint'
import { importDirection } from './.ci/import-rule.js'

/** Lowest first. Each may import those before it. */
const LAYERS = [
  'src/base',
  'src/types',
  'src/config',
  'src/ownership',
  'src/codec',
  'src/memory',
  'src/fs',
  'src/log',
  'src/buffer',
  'src/lock',
  'src/txn',
  'src/tree',
  'src/access',
  'src/kinds',
  'src/recorder',
  'src/engine',
  'src/stats',
  'src/profile',
  'src/replication',
  'src/api',
  'src/index.ts',
  'src/stress',
  'src/level',
  'src/metrics',
  'src/tools',
  'src/cli',
  'actors',
  'workers',
]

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
  { files: ['src/types/**', 'test/**'], rules: { '@typescript-eslint/no-explicit-any': 'off' } },
  { files: ['**/*.cjs'], rules: { '@typescript-eslint/no-require-imports': 'off' } },
)
