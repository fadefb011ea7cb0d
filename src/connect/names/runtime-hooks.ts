import { renameSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Variable } from '../../model/variables';
import { makePrivateFolder } from '../../state/folders';
import { byName, keepsPorts, NOWHERE, type KnownHost } from './known-hosts';
import { withHook } from './node-options';
import { pythonVariables, type HookHost, type HookTable } from './table';

/** Multicast addresses that are reserved for documentation. No system makes a TCP connection to one. */
const PLACEHOLDER_NETWORK = '233.252.0';

/** The hooks are part of the installation, since a command may start children after Portside has gone. */
const HOOKS = join(__dirname, 'hooks');

/** Gives Node and Python programs the neighbours' names, on any system. */
export class RuntimeHooks {
  private readonly table = new Map<string, HookHost>();
  private readonly placeholders = new Map<string, string>();
  private written = '';

  constructor(
    private readonly path: string,
    private readonly hooksFolder: string = HOOKS,
  ) {}

  private placeholderFor({ name }: KnownHost): string {
    const next = this.placeholders.size + 1;
    if (!this.placeholders.has(name) && next < 255) {
      this.placeholders.set(name, `${PLACEHOLDER_NETWORK}.${next}`);
    }
    return this.placeholders.get(name) ?? NOWHERE;
  }

  private describe(host: KnownHost): HookHost {
    const { address, addresses, isOpen, isSelf } = host;
    // A process may bind its own name, and call any of its own ports by it.
    const isPlain = isOpen === true || (isSelf === true && keepsPorts(host));
    if (address && isPlain) return { answers: addresses ?? [address], address, ports: null };
    const ports = host.ports.map(({ protocol, port, listen }): [string, number] => [
      `${protocol}/${port}`,
      listen,
    ]);
    const answer = address && keepsPorts(host) ? address : this.placeholderFor(host);
    return { answers: [answer], address, ports: Object.fromEntries(ports) };
  }

  /**
   * Writes these hosts to the table. A name that is not given again stays, since its container may be
   * restarting.
   */
  set(knownHosts: KnownHost[]): void {
    for (const [name, host] of byName(knownHosts)) {
      const described = this.describe(host);
      this.table.set(name, described);
      // A program may keep a placeholder after the port has moved back.
      const placeholder = this.placeholders.get(host.name);
      if (placeholder) this.table.set(placeholder, described);
    }
    const text = JSON.stringify(Object.fromEntries(this.table) satisfies HookTable);
    if (text === this.written) return;
    makePrivateFolder(dirname(this.path));
    writeFileSync(`${this.path}.new`, text);
    renameSync(`${this.path}.new`, this.path);
    this.written = text;
  }

  /** Returns the variables that load the hooks. The command's own options and paths stay, behind the hooks. */
  variables({ NODE_OPTIONS: options, PYTHONPATH: paths }: NodeJS.ProcessEnv): Variable[] {
    return Object.entries({
      NODE_OPTIONS: withHook(options ?? '', this.hooksFolder, this.path),
      ...pythonVariables(paths, this.hooksFolder, this.path),
    });
  }
}
