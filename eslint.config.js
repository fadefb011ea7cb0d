import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

/** The folders under src/, and which of the others each may import. */
const mayImport = {
  model: [],
  sources: ['model'],
  sidecar: ['model'],
  engine: ['model'],
  sessions: ['model', 'sources', 'sidecar', 'engine'],
  volumes: ['model', 'engine'],
  cli: ['model', 'sources', 'sidecar', 'engine', 'sessions', 'volumes'],
};

function importRule(folder, allowed) {
  const patterns = Object.keys(mayImport)
    .filter((other) => other !== folder && !allowed.includes(other))
    .map((other) => ({
      regex: `^(\\.\\./)+${other}/`,
      message: `${folder}/ may not import ${other}/.`,
    }));
  if (folder !== 'engine') {
    patterns.push({ regex: '^dockerode$', message: 'Only engine/ speaks to Docker.' });
  }
  if (folder === 'model' || folder === 'sidecar') {
    patterns.push({ regex: '^node:(fs|child_process|http)', message: `${folder}/ does no I/O.` });
  }
  return {
    files: [`src/${folder}/**/*.ts`],
    rules: { 'no-restricted-imports': ['error', { patterns }] },
  };
}

export default defineConfig(
  { ignores: ['dist/'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  { files: ['**/*.js'], languageOptions: { globals: { process: 'readonly' } } },
  {
    files: ['src/**/*.ts', 'scripts/**/*.ts'],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/no-confusing-void-expression': [
        'error',
        { ignoreArrowShorthand: true, ignoreVoidReturningFunctions: true },
      ],
    },
  },
  {
    files: ['src/**/*.ts', 'scripts/**/*.ts', 'bench/**/*.ts'],
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
    },
  },
  Object.entries(mayImport).map(([folder, allowed]) => importRule(folder, allowed)),
);
