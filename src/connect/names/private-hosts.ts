import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { tryOrUndefined } from '../../model/errors';
import type { Invocation } from '../../spec/text-file';
import { makePrivateFolder } from '../../state/folders';

const PROBE = 'portside.invalid';
/**
 * Mounts the hosts file, and tests a lookup, since a cache such as nscd would still answer from the
 * machine's file.
 */
const MOUNT_AND_WAIT = `command -v nsenter >&2 && mount --bind "$1" /etc/hosts &&
  { ! command -v getent || getent hosts ${PROBE}; } >&2 && echo ready && read -r _`;

/**
 * An /etc/hosts for one command alone. A waiting shell keeps a mount namespace open for the command to
 * enter, so the command's environment passes through no shell, and the command gains no capability.
 */
export class PrivateHosts {
  private readonly systemHosts = readFileSync('/etc/hosts', 'utf8');
  private readonly addresses = new Map([[PROBE, ['127.0.0.1']]]);
  /** Root can mount without a user namespace, and would lose its privileges in one. */
  private readonly isRoot = process.getuid?.() === 0;
  private namespaceShell?: ChildProcess;

  private constructor(private readonly path: string) {}

  /** Mounts a private hosts file. Returns undefined if this machine does not allow that. */
  static async open(folder: string, invocation: Invocation): Promise<PrivateHosts | undefined> {
    const names =
      process.platform === 'linux'
        ? tryOrUndefined(() => new PrivateHosts(join(folder, 'hosts')))
        : undefined;
    if (!names) return undefined;
    if (await names.mount(invocation).catch(() => false)) return names;
    names.close();
    return undefined;
  }

  private async mount(invocation: Invocation): Promise<boolean> {
    makePrivateFolder(dirname(this.path));
    // A command that changes its user must still be able to read the file.
    writeFileSync(this.path, this.text(), { mode: 0o644 });
    const asUser = this.isRoot ? [] : ['--map-current-user', '--keep-caps'];
    const args = [
      ...asUser,
      '--mount',
      '--propagation',
      'slave',
      'sh',
      '-c',
      MOUNT_AND_WAIT,
      'sh',
      this.path,
    ];
    const namespaceShell = spawn('unshare', args, {
      ...invocation,
      detached: true,
      stdio: ['pipe', 'pipe', 'ignore'],
    });
    this.namespaceShell = namespaceShell;
    return Promise.race([
      once(namespaceShell.stdout, 'data').then(() => true),
      once(namespaceShell, 'close').then(() => false),
    ]);
  }

  private text(): string {
    // In a hosts file the C library does not treat `db.` as `db`, so both are listed.
    const own = [...this.addresses].flatMap(([name, addresses]) =>
      addresses.map((address) => `${address} ${name} ${name}.\n`),
    );
    const others = this.systemHosts.split('\n').flatMap((line) => {
      const [address, ...names] = line.replace(/#.*/, '').trim().split(/\s+/);
      const left = names.filter((name) => !this.addresses.has(name.toLowerCase()));
      return left.length > 0 ? `${[address, ...left].join(' ')}\n` : [];
    });
    return [...others, ...own].join('');
  }

  /**
   * Writes these addresses to the file. A name that is not given again stays, since its container may be
   * restarting.
   */
  set(addresses: Map<string, string[]>): void {
    const before = this.text();
    for (const [name, own] of addresses) this.addresses.set(name, own);
    const text = this.text();
    if (text === before) return;
    // The file is overwritten in place, since the mount would not follow a rename. Truncating comes last,
    // so that no reader sees an empty file.
    writeFileSync(this.path, text, { flag: 'r+' });
    truncateSync(this.path, Buffer.byteLength(text));
  }

  wrap(command: string[]): [string, ...string[]] {
    const asUser = this.isRoot ? [] : ['--user', '--preserve-credentials'];
    const target = `--target=${this.namespaceShell?.pid ?? 0}`;
    return ['nsenter', target, ...asUser, '--mount', '--wd', '--', ...command];
  }

  close(): void {
    this.namespaceShell?.stdin?.destroy();
  }
}
