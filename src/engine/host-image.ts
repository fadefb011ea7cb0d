import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { unique } from '../model/collections';
import { PortsideError } from '../model/errors';
import { END_OF_TAR, packEntry, TYPE } from '../model/tar-header';
import { importImage, type ImageFiles, type ImageTask } from './images';

const RESOLVER_LIBRARIES = ['libnss_files.so.2', 'libnss_dns.so.2', 'libresolv.so.2'];
const AUTHORITIES = '/etc/ssl/certs/ca-certificates.crt';
/** Where the distributions' builds of OpenSSL look for them. */
const AUTHORITY_LINKS = ['usr/lib/ssl/cert.pem', 'etc/ssl/cert.pem', 'etc/pki/tls/cert.pem'];
const DATA_FILES = ['/etc/protocols', '/etc/services', AUTHORITIES];

function findProgram(name: string): string | undefined {
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin', '/sbin'];
  return folders.map((folder) => join(folder, name)).find((path) => existsSync(path));
}

function librariesOf(program: string): string[] {
  // ldd fails for a static program, which needs none.
  const listing = (spawnSync('ldd', [program], { encoding: 'utf8' }).stdout as string | null) ?? '';
  const libraries = listing.match(/\/\S+(?= \(0x)/g) ?? [];
  // Before 2.34, glibc loads these by itself to resolve a name.
  const libc = libraries.filter((path) => path.endsWith('/libc.so.6'));
  return [
    ...libraries,
    ...libc.flatMap((path) => RESOLVER_LIBRARIES.map((name) => join(path, '..', name))),
  ];
}

/** Makes the default image from this machine's own BusyBox, socat and nft. */
export async function buildImageFromHost(task: ImageTask, files: ImageFiles): Promise<void> {
  if (process.platform !== 'linux') {
    throw new PortsideError('--from-host needs a Linux machine', 'Use `portside image build`.');
  }
  const [busybox, socat, nft] = ['busybox', 'socat', 'nft'].map(findProgram);
  if (!busybox || !socat) {
    const hint = 'On Debian or Ubuntu: `apt install busybox-static socat nftables`.';
    throw new PortsideError(
      `${busybox ? 'socat' : 'busybox'} is not installed on this machine`,
      hint,
    );
  }
  if (!nft)
    task.progress.note(
      'nft is not installed, so this image cannot serve redirect or the kernel relay.',
    );
  task.progress.step('Packing the sidecar image');

  const programs = Object.entries({ busybox, socat, ...(nft && { nft }) });
  const applets = execFileSync(busybox, ['--list'], { encoding: 'utf8' }).split('\n');
  const copy = (from: string, to: string): Buffer =>
    packEntry(to.slice(1), readFileSync(from), { mode: 0o755 });
  const copied = [...unique(programs.flatMap(([, path]) => librariesOf(path))), ...DATA_FILES];
  const root = Buffer.concat([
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
    ...Object.entries(files)
      .filter(([name]) => name.endsWith('.sh'))
      .map(([name, text]) => packEntry(`usr/lib/portside/${name}`, text)),
    END_OF_TAR,
  ]);
  const [entrypoint = ''] = /^ENTRYPOINT .*/m.exec(files.Dockerfile ?? '') ?? [];
  await importImage(task, root, entrypoint);
}
