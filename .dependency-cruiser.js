// The rules for imports, which `npm run lint` checks.

/** The parts of src/ from the bottom up. Each may import only those that stand before it. */
export const LAYERS = [
  'util/',
  'model/',
  'tar/',
  'transports/',
  'kinds/',
  'relays/',
  'intakes/',
  'sidecar/',
  'routing/',
  'reconcile/plan/',
  'spec/',
  'machine/',
  'docker/',
  'state/',
  'resets/',
  'reconcile/observe/',
  'reconcile/apply/',
  'reconcile/report/',
  'reconcile/operations/',
  'tunnel/',
  'volumes/',
  'controller/',
  'connect/',
  'dev/',
  'isolate/',
  'capture/',
  'link/',
  'local-forward/',
  'trace/',
  'replay/',
  'doctor/',
  'actions/',
  '(portside|operator).ts',
  'index.ts',
  'cli/',
];

/** Deciding ends with the plan. All of it is a function of its arguments. */
const PURE = LAYERS.slice(0, LAYERS.indexOf('reconcile/plan/') + 1);

const within = (layers) => `^src/(${layers.join('|')})`;
const forbid = (name, from, to) => ({ name, severity: 'error', from, to });

export default {
  forbidden: [
    forbid('no-circle', {}, { circular: true }),
    forbid('every-import-resolves', {}, { couldNotResolve: true, pathNot: '\\?raw$' }),
    forbid('every-folder-is-a-layer', { path: '^src/', pathNot: within(LAYERS) }, {}),
    ...LAYERS.slice(0, -1).map((layer, index) =>
      forbid(
        'no-import-points-up',
        { path: within([layer]) },
        { path: within(LAYERS.slice(index + 1)) },
      ),
    ),
    forbid(
      'deciding-does-no-io',
      { path: within(PURE) },
      { dependencyTypes: ['core'], pathNot: '^(crypto|net)$' },
    ),
    forbid(
      'only-docker-speaks-to-docker',
      { pathNot: '^src/docker/' },
      { path: 'node_modules/(@types/)?docker(ode|-modem)/' },
    ),
    forbid(
      'ask-the-intake',
      // A fault of requests uses the filters' splitter.
      { pathNot: '^src/(intakes/(filter/|fault|index)|relays/(filter|fault)/|doctor/)' },
      { path: '^src/(intakes|relays)/filter/' },
    ),
    forbid(
      'ask-the-transport',
      // The last two are where a user asks for the tunnel.
      { pathNot: '^src/(transports/index|tunnel/|connect/route|actions/tunnels)' },
      { path: '^src/transports/tunnel' },
    ),
    forbid(
      'the-cli-goes-through-its-facade',
      { path: '^src/cli/' },
      { path: within(LAYERS.slice(LAYERS.indexOf('machine/'), LAYERS.indexOf('actions/') + 1)) },
    ),
  ],
  options: {
    doNotFollow: 'node_modules',
    // An import of a type counts too.
    tsPreCompilationDeps: true,
    tsConfig: { fileName: 'tsconfig.json' },
    enhancedResolveOptions: {
      exportsFields: ['exports'],
      conditionNames: ['import', 'node', 'default'],
    },
  },
};
