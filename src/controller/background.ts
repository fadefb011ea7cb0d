import { spawn, type ChildProcess, type IOType } from 'node:child_process';
import { once } from 'node:events';
import { join, parse } from 'node:path';
import type { Endpoint } from '../docker/endpoint';
import { formatHolder } from '../docker/holder';
import { newChild } from '../machine/processes';
import type { ProcessRecord, RecordFile } from '../state/process-record';

export interface BackgroundJob<T extends ProcessRecord> {
  /** One of Portside's hidden commands. */
  command: 'keeper' | 'carrier';
  endpoint: Endpoint;
  env: NodeJS.ProcessEnv;
  /** The process's standard output, its standard error and any further streams. */
  outputs: IOType[];
  recordFile: RecordFile<T>;
  record(holder: string, pid: number): T;
  /**
   * Returns what the process reads from its standard input. The endpoint is added there, since it may hold a
   * client's key.
   */
  config(record: T): object;
}

/**
 * Starts a process that is detached from our terminal and folder. It gets its configuration only once it is on
 * record, so no process works that a later command could not find.
 */
export async function startInBackground<T extends ProcessRecord>(
  job: BackgroundJob<T>,
): Promise<ChildProcess> {
  const { command, endpoint, env, outputs, recordFile } = job;
  const child = spawn(process.execPath, [join(__dirname, 'portside.cjs'), command], {
    detached: true,
    windowsHide: true,
    cwd: parse(process.execPath).root,
    stdio: ['pipe', ...outputs],
    env: {
      ...env,
      NODE_OPTIONS: undefined,
      // Node would hold the extra certificate authorities in memory, though only a TLS endpoint needs them.
      ...(!endpoint.tls && { NODE_EXTRA_CA_CERTS: undefined }),
    },
  });
  await once(child, 'spawn');
  child.unref();
  const { pid = 0, stdin } = child;
  const record = job.record(formatHolder(newChild(pid)), pid);
  try {
    recordFile.write(record);
  } catch (error) {
    child.kill();
    throw error;
  }
  if (stdin) await once(stdin.end(JSON.stringify({ endpoint, ...job.config(record) })), 'close');
  return child;
}
