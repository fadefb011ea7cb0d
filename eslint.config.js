import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import regexp from 'eslint-plugin-regexp';
import tseslint from 'typescript-eslint';

const forbid = (selector, message) => ({ selector, message });

const PLAIN_SYNTAX = [
  forbid(
    'ObjectExpression > SpreadElement > ObjectExpression.argument',
    'Write each property on its own.',
  ),
  forbid(
    ':matches(VariableDeclarator[id.type="ArrayPattern"][init.type="ArrayExpression"][init.elements.0.type!="SpreadElement"], AssignmentExpression[left.type="ArrayPattern"][right.type="ArrayExpression"])',
    'Write one declaration or assignment a line.',
  ),
  forbid(
    ':matches(IfStatement > .test, ConditionalExpression > .test, UnaryExpression[operator="!"] > .argument)[type="MemberExpression"][property.value=0]',
    'Test the length.',
  ),
];

const ASK_INSTEAD = forbid(
  'BinaryExpression[operator=/^[!=]==$/][right.type="Literal"][right.value!=null]:matches([left.name=/^(kind|relay)$/], [left.property.name=/^(kind|relay)$/])',
  'Ask the kind or the relay, and do not test its name.',
);
const ASK_THE_TRANSPORT = forbid(
  'BinaryExpression[operator=/^[!=]==$/]:matches([right.value="tunnel"], [left.value="tunnel"])',
  'Ask the transport, and do not test for the tunnel.',
);
const FILTER_KEY = '/^(header|path)$/';
const ASK_THE_INTAKE = forbid(
  `:matches(MemberExpression[property.name=${FILTER_KEY}]:matches([object.name="spec"], [object.property.name="spec"]), VariableDeclarator:matches([init.name="spec"], [init.property.name="spec"]) > ObjectPattern > Property[key.name=${FILTER_KEY}], ObjectPattern[typeAnnotation.typeAnnotation.typeName.name="Spec"] > Property[key.name=${FILTER_KEY}])`,
  'Ask the intake, and do not test for a filter.',
);
const RELAY_DETAIL = forbid(
  'MemberExpression[property.name="mechanism"]',
  'Only relays/ knows how a relay works. Add a question to its interface.',
);

const EVERYWHERE = [...PLAIN_SYNTAX, ASK_INSTEAD, ASK_THE_TRANSPORT];

export default defineConfig(
  { ignores: ['dist/', 'coverage/'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  { rules: { '@typescript-eslint/no-unused-vars': ['error', { ignoreUsingDeclarations: true }] } },
  { files: ['**/*.js'], languageOptions: { globals: { process: 'readonly' } } },
  {
    files: ['**/*.cjs'],
    languageOptions: {
      sourceType: 'commonjs',
      globals: { process: 'readonly', __dirname: 'readonly' },
    },
    rules: { '@typescript-eslint/no-require-imports': 'off' },
  },
  {
    files: ['src/**/*.{ts,tsx}', 'scripts/**/*.ts'],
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
    files: ['src/**/*.{ts,tsx}', 'scripts/**/*.ts', 'bench/**/*.ts'],
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
    },
  },
  {
    // Users' text meets these patterns, so each must take linear time.
    files: ['src/**/*.{ts,tsx}'],
    plugins: { regexp },
    rules: {
      'regexp/no-super-linear-backtracking': ['error', { report: 'potential' }],
      'regexp/no-super-linear-move': ['error', { report: 'potential', ignorePartial: false }],
    },
  },
  {
    // The rules for imports are in .dependency-cruiser.js.
    files: ['src/**/*.{ts,tsx}'],
    rules: {
      curly: ['error', 'multi-line', 'consistent'],
      'no-nested-ternary': 'error',
      'no-restricted-syntax': ['error', ...EVERYWHERE, RELAY_DETAIL, ASK_THE_INTAKE],
    },
  },
  {
    files: ['src/relays/**/*.ts'],
    rules: { 'no-restricted-syntax': ['error', ...EVERYWHERE, ASK_THE_INTAKE] },
  },
  {
    files: ['src/{intakes,relays}/filter/**/*.ts', 'src/intakes/fault.ts'],
    rules: { 'no-restricted-syntax': ['error', ...EVERYWHERE] },
  },
);
