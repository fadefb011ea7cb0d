import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { normalAddress } from '../../model/addresses';
import { messageOf, PortsideError } from '../../model/errors';
import type { Health } from '../../model/session';
import { quote } from '../../model/text';

export interface Figures {
  connected: boolean;
  fileIsValid: boolean;
  passes: number;
  badLabels: number;
  healths: Health[];
  /** By Prometheus label set. */
  steps: Map<string, number>;
}

function metrics(figures: Figures): string {
  const metric = (
    name: string,
    type: string,
    help: string,
    samples: [string, number][],
  ): string[] => [
    `# HELP ${name} ${help}`,
    `# TYPE ${name} ${type}`,
    ...samples.map(([labels, value]) => `${name}${labels} ${value}`),
  ];
  const states = ['ready', 'waiting', 'broken'].map((state): [string, number] => [
    `{state="${state}"}`,
    figures.healths.filter((health) => health.state === state).length,
  ]);
  const lines = [
    metric('portside_sessions', 'gauge', 'Sessions at the last pass, by state.', states),
    metric('portside_engine_up', 'gauge', 'Whether the engine answers.', [
      ['', Number(figures.connected)],
    ]),
    metric('portside_file_valid', 'gauge', 'Whether the file, if any, was valid when last read.', [
      ['', Number(figures.fileIsValid)],
    ]),
    metric('portside_passes_total', 'counter', 'Passes over the engine.', [['', figures.passes]]),
    metric('portside_steps_total', 'counter', 'Changes to sessions, by action and result.', [
      ...figures.steps,
    ]),
    metric('portside_bad_labels_total', 'counter', 'Labels that were refused.', [
      ['', figures.badLabels],
    ]),
    metric('process_resident_memory_bytes', 'gauge', 'Resident memory.', [
      ['', process.memoryUsage.rss()],
    ]),
  ];
  return `${lines.flat().join('\n')}\n`;
}

/** Serves /healthz and /metrics on [ADDRESS:]PORT, on loopback unless an address is written. */
export async function serveMonitor(where: string, figures: Figures): Promise<Server> {
  const [, given, port = ''] = /^(?:(.*):)?(\d+)$/.exec(where) ?? [];
  const host = given && given !== 'localhost' ? normalAddress(given) : '127.0.0.1';
  if (!host || !port || Number(port) > 65535)
    throw new PortsideError(
      `${quote(where)} is not an address to listen on`,
      'Write 9090 or 0.0.0.0:9090.',
    );
  const server = createServer((request, response) => {
    const path = request.url?.split('?')[0];
    response.setHeader('content-type', 'text/plain; version=0.0.4; charset=utf-8');
    if (path === '/metrics') response.end(metrics(figures));
    else if (path !== '/healthz') response.writeHead(404).end('not found\n');
    else
      response
        .writeHead(figures.connected ? 200 : 503)
        .end(figures.connected ? 'ok\n' : 'no engine\n');
  });
  await once(server.listen(Number(port), host), 'listening').catch((error: unknown) => {
    throw new PortsideError(`cannot listen on ${where}: ${messageOf(error)}`);
  });
  return server;
}
