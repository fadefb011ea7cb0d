import { spawn, type ChildProcess, type StdioOptions } from 'node:child_process';
import { once } from 'node:events';
import { join, parse } from 'node:path';
import type { Endpoint } from '../docker/endpoint';
import { formatHolder } from '../docker/holder';
import { newChild } from '../docker/processes';

export interface BackgroundProcess {
  child: ChildProcess;
  /** What tells later whether it still runs. */
  holder: string;
}

/** Starts one of Portside's hidden commands, detached from our streams, terminal and folder. */
export async function startInBackground(
  command: 'keeper' | 'carrier',
  endpoint: Endpoint,
  stdio: StdioOptions,
  env: NodeJS.ProcessEnv,
): Promise<BackgroundProcess> {
  const child = spawn(process.execPath, [join(__dirname, 'portside.cjs'), command], {
    detached: true,
    windowsHide: true,
    cwd: parse(process.execPath).root,
    stdio,
    env: {
      ...env,
      NODE_OPTIONS: undefined,
      // Node holds the extra authorities in memory, whether it needs them or not.
      ...(!endpoint.tls && { NODE_EXTRA_CA_CERTS: undefined }),
    },
  });
  await once(child, 'spawn');
  child.unref();
  return { child, holder: formatHolder(newChild(child.pid ?? 0)) };
}
