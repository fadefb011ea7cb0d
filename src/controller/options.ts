import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { normalAddress } from '../model/addresses';
import { PortsideError } from '../model/errors';
import type { HostPort } from '../model/ports';
import { labelPolicy, type LabelLimits, type LabelPolicy } from '../spec/label-policy';
import { findFile, type Invocation } from '../spec/text-file';
import { quote } from '../util/text';

export interface ControllerOptions extends LabelLimits {
  file?: string;
  listen?: string;
  resync: string;
  logLevel: string;
}

interface Checked {
  resyncMs: number;
  path?: string;
  policy: LabelPolicy;
  monitor?: HostPort;
}

/** Parses [ADDRESS:]PORT. The address is loopback by default. */
function parseListen(where: string): HostPort {
  const [, given, port = ''] = /^(?:(.*):)?(\d+)$/.exec(where) ?? [];
  const host = given && given !== 'localhost' ? normalAddress(given) : '127.0.0.1';
  if (!host || !port || Number(port) > 65535) {
    throw new PortsideError(
      `${quote(where)} is not an address to listen on`,
      'Write 9090 or 0.0.0.0:9090.',
    );
  }
  return { protocol: 'tcp', address: host, port: Number(port) };
}

export function checkOptions(flags: ControllerOptions, invocation: Invocation): Checked {
  const resyncMs = Number(flags.resync) * 1000;
  if (!(resyncMs >= 1000 && resyncMs <= 86_400_000)) {
    throw new PortsideError(`--resync takes 1 to 86400 seconds, not ${quote(flags.resync)}`);
  }
  const path = flags.file ?? findFile(invocation);
  if (path !== undefined && path !== '-' && !existsSync(resolve(invocation.cwd, path))) {
    throw new PortsideError(`there is no file ${path}`);
  }
  const policy = labelPolicy(flags);
  const monitor = flags.listen === undefined ? undefined : parseListen(flags.listen);
  return { resyncMs, path, policy, monitor };
}
