import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { build, type BuildOptions, type Plugin } from 'esbuild';
import { jsonSchema } from '../src/sources/file-schema';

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

process.chdir(resolve(dirname(process.argv[1] ?? ''), '..'));
rmSync('dist', { recursive: true, force: true });
const common: BuildOptions = {
  bundle: true,
  platform: 'node',
  target: 'node20',
  minify: true,
  logLevel: 'warning',
};

// Split into chunks, so that a command loads only what it needs.
const { metafile } = await build({
  ...common,
  entryPoints: ['src/cli/main.ts'],
  outdir: 'dist',
  format: 'esm',
  splitting: true,
  metafile: true,
  plugins: [rawText, withoutUnused],
  banner: {
    js: 'import{createRequire as __createRequire}from"node:module";const require=__createRequire(import.meta.url);',
  },
});
await build({
  ...common,
  entryPoints: ['src/cli/entry.ts'],
  outfile: 'dist/portside.cjs',
  plugins: [
    {
      name: 'main',
      setup: (bundler) =>
        bundler.onResolve({ filter: /^\.\/main$/ }, () => ({ path: './main.js', external: true })),
    },
  ],
});
writeFileSync('dist/package.json', '{ "type": "module" }\n');
writeFileSync('dist/THIRD-PARTY-LICENSES.txt', notices(Object.keys(metafile.inputs)));
writeFileSync('dist/portside.schema.json', `${JSON.stringify(jsonSchema(), null, 2)}\n`);
