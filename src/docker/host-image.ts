import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import type { Recipe } from '../model/definition';
import { PortsideError } from '../model/errors';
import { SIDECAR_RECIPE } from '../sidecar/image';
import { END_OF_TAR, packEntry, TYPE } from '../tar/header';
import { unique } from '../util/collections';
import type { Context } from './context';
import { importImage } from './images';

const RESOLVER_LIBRARIES = ['libnss_files.so.2', 'libnss_dns.so.2', 'libresolv.so.2'];
const AUTHORITIES = '/etc/ssl/certs/ca-certificates.crt';
/** Where the distributions' builds of OpenSSL look for the CA certificates. */
const AUTHORITY_LINKS = ['usr/lib/ssl/cert.pem', 'etc/ssl/cert.pem', 'etc/pki/tls/cert.pem'];
const DATA_FILES = ['/etc/protocols', '/etc/services', AUTHORITIES];

function findProgram(name: string): string | undefined {
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin', '/sbin'];
  return folders.map((folder) => join(folder, name)).find((path) => existsSync(path));
}

function librariesOf(program: string): string[] {
  // ldd fails for a static program, which needs no libraries.
  const listing = (spawnSync('ldd', [program], { encoding: 'utf8' }).stdout as string | null) ?? '';
  const libraries = listing.match(/(?<!\S)\/\S+(?= \(0x)/g) ?? [];
  // Before 2.34, glibc loads the resolver libraries at run time, so ldd does not list them.
  const libc = libraries.filter((path) => path.endsWith('/libc.so.6'));
  return [
    ...libraries,
    ...libc.flatMap((path) => RESOLVER_LIBRARIES.map((name) => join(path, '..', name))),
  ];
}

/** Makes an image from this machine's own BusyBox and programs. */
export async function buildImageFromHost(
  context: Context,
  recipe: Recipe = SIDECAR_RECIPE,
): Promise<void> {
  if (process.platform !== 'linux') {
    throw new PortsideError('--from-host needs a Linux machine', 'Leave it out.');
  }
  const found = ['busybox', ...Object.keys(recipe.packages)].flatMap((name) => {
    const path = findProgram(name);
    const fault = `${name} is not installed on this machine`;
    if (path) return [[name, path] as const];
    const hint = `On Debian or Ubuntu: \`apt install ${['busybox-static', ...Object.values(recipe.packages)].join(' ')}\`.`;
    if (name === 'busybox' || recipe.required.includes(name)) throw new PortsideError(fault, hint);
    context.progress.note(`${fault}, so this image cannot serve the sessions that need it.`);
    return [];
  });
  const programs = [...found, ...Object.entries(recipe.ofBase ?? {})];
  context.progress.step(`Packing the ${recipe.what} image`);

  const busybox = programs[0]?.[1] ?? '';
  const applets = execFileSync(busybox, ['--list'], { encoding: 'utf8' }).split('\n');
  const copy = (from: string, to: string): Buffer =>
    packEntry(to.slice(1), readFileSync(from), { mode: 0o755 });
  const copied = [...unique(programs.flatMap(([, path]) => librariesOf(path))), ...DATA_FILES];
  const root = [
    packEntry('tmp/', '', { type: TYPE.folder, mode: 0o1777 }),
    packEntry('etc/passwd', 'root:x:0:0::/:/bin/sh\n'),
    ...programs.map(([name, path]) => copy(path, `/bin/${name}`)),
    ...copied.filter((path) => existsSync(path)).map((path) => copy(path, path)),
    ...applets
      .filter((applet) => applet && applet !== 'busybox')
      .map((applet) => packEntry(`bin/${applet}`, '', { type: TYPE.symlink, linkName: 'busybox' })),
    ...AUTHORITY_LINKS.map((name) =>
      packEntry(name, '', { type: TYPE.symlink, linkName: AUTHORITIES }),
    ),
    ...Object.entries(recipe.files).map(([path, text]) => packEntry(path, text)),
    END_OF_TAR,
  ];
  await importImage(context, root, recipe);
}
