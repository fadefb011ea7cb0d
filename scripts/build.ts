import { build, type BuildOptions, type Plugin } from 'esbuild';
import { spawnSync } from 'node:child_process';
import {
  chmodSync,
  copyFileSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import ts from 'typescript';
import { BUNDLE, codeCacheName, loadBundle } from '../src/cli/bundle';

const rawText: Plugin = {
  name: 'raw-text',
  setup(bundler) {
    bundler.onResolve({ filter: /\?raw$/ }, ({ path, resolveDir }) => ({
      path: resolve(resolveDir, path.slice(0, -4)),
      namespace: 'raw',
    }));
    bundler.onLoad({ filter: /./, namespace: 'raw' }, ({ path }) => ({
      contents: readFileSync(path),
      loader: 'text',
    }));
  },
};

/** dockerode loads these for BuildKit, folders as build contexts and its own ssh. Portside uses none. */
const withoutUnused: Plugin = {
  name: 'without-unused',
  setup(bundler) {
    const filter =
      /^(@grpc\/.*|protobufjs|ssh2|tar-fs|@balena\/dockerignore|\.\/buildkit|\.\/session)$/;
    bundler.onResolve({ filter }, ({ path, importer }) =>
      /node_modules.docker/.test(importer) ? { path, namespace: 'unused' } : undefined,
    );
    bundler.onLoad({ filter: /./, namespace: 'unused' }, () => ({
      contents: 'module.exports = {};',
    }));
    bundler.onResolve({ filter: /^readable-stream$/ }, () => ({
      path: 'node:stream',
      external: true,
    }));
  },
};

/** The licences of the libraries that the bundle holds. */
function notices(inputs: string[]): string {
  const folders = new Set(
    inputs.flatMap((input) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(input)?.[0] ?? []),
  );
  const texts = [...folders].sort().flatMap((folder) =>
    readdirSync(folder)
      .filter((name) => /^(licen[cs]e|notice)/i.test(name))
      .map(
        (name) =>
          `== ${folder.replace(/.*node_modules\//, '')}\n\n${readFileSync(join(folder, name), 'utf8')}`,
      ),
  );
  return texts.join('\n');
}

/** The declarations of the files that the library's surface is in. They need no other package. */
function writeTypes(names: string[]): void {
  mkdirSync('dist/types/model', { recursive: true });
  writeFileSync('dist/types/package.json', '{ "type": "commonjs" }\n');
  for (const name of names) {
    const { outputText } = ts.transpileDeclaration(readFileSync(`src/${name}.ts`, 'utf8'), {
      compilerOptions: { stripInternal: true },
    });
    writeFileSync(
      `dist/types/${name}.d.ts`,
      `/// <reference lib="esnext.disposable" />\n${outputText}`,
    );
  }
}

process.chdir(resolve(dirname(process.argv[1] ?? ''), '..'));
rmSync('dist', { recursive: true, force: true });
const common: BuildOptions = {
  bundle: true,
  platform: 'node',
  target: 'node20',
  logLevel: 'warning',
};

// What is imported on demand stays unevaluated in the bundle until a command needs it.
const { metafile } = await build({
  ...common,
  minify: true,
  entryPoints: ['src/cli/main.ts'],
  outfile: join('dist', BUNDLE),
  metafile: true,
  plugins: [rawText, withoutUnused],
  supported: { 'dynamic-import': false },
});
// Without `--`, Node takes our --env-file for its own. BusyBox's env cannot pass it; npm's Windows shim can.
const canSplit =
  process.platform === 'win32' || spawnSync('/usr/bin/env', ['-S', 'true']).status === 0;
await build({
  ...common,
  entryPoints: ['src/cli/entry.ts'],
  outfile: 'dist/portside.cjs',
  banner: { js: `#!/usr/bin/env ${canSplit ? '-S node --' : 'node'}` },
});
chmodSync('dist/portside.cjs', 0o755);

// `run` has Node and Python load these into the user's command.
await build({
  ...common,
  // The user's project may need an older Node than Portside does.
  target: 'node14',
  entryPoints: ['src/connect/names/hooks/node.ts'],
  outfile: 'dist/hooks/node.cjs',
});
for (const name of ['sitecustomize.py', 'portside_names.py']) {
  copyFileSync(`src/connect/names/hooks/${name}`, `dist/hooks/${name}`);
}

// The page of `trace` runs in a browser.
const page = await build({
  bundle: true,
  minify: true,
  format: 'esm',
  logLevel: 'warning',
  entryPoints: ['src/trace/page/main.tsx', 'src/trace/page/main.css'],
  outdir: 'dist/page',
  metafile: true,
});

// V8 caches only what it has compiled, so run a command as far as it gets with no engine.
const { exports: bundled, script } = loadBundle(resolve('dist'));
const warmUp = ['expose', 'web', '8080:80', '--host', `unix://${resolve('dist/no-engine')}`];
await bundled
  .createProgram()
  .parseAsync(warmUp, { from: 'user' })
  .catch(() => undefined);
writeFileSync(join('dist', codeCacheName()), script.createCachedData());

// One copy of the library serves both module systems, so that its classes are the same in each.
await build({
  ...common,
  entryPoints: ['src/index.ts'],
  outfile: 'dist/index.cjs',
  packages: 'external',
  plugins: [rawText],
});
writeFileSync('dist/index.mjs', "export { Portside, PortsideError } from './index.cjs';\n");
writeFileSync('dist/index.d.mts', "export * from './types/index.js';\n");
writeTypes(['index', 'portside', 'model/api', 'model/errors']);

writeFileSync(
  'dist/THIRD-PARTY-LICENSES.txt',
  notices(Object.keys({ ...metafile.inputs, ...page.metafile.inputs })),
);
writeFileSync(
  'dist/portside.schema.json',
  `${JSON.stringify(await bundled.fileSchema(), null, 2)}\n`,
);
