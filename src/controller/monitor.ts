import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { Counter, Gauge, Registry } from 'prom-client';
import { normalAddress } from '../model/addresses';
import { messageOf, PortsideError } from '../model/errors';
import type { Health } from '../model/session';
import { quote } from '../model/text';

export class Metrics {
  private readonly registry = new Registry();
  isConnected = false;
  private readonly sessions = this.gauge(
    'portside_sessions',
    'Sessions at the last pass, by state.',
    ['state'],
  );
  private readonly engineUp = this.gauge('portside_engine_up', 'Whether the engine answers.');
  readonly fileValid = this.gauge(
    'portside_file_valid',
    'Whether the file, if any, was valid when last read.',
  );
  readonly passes = this.counter('portside_passes_total', 'Passes over the engine.');
  readonly steps = this.counter(
    'portside_steps_total',
    'Changes to sessions, by action and result.',
    ['action', 'result'],
  );
  readonly badLabels = this.counter('portside_bad_labels_total', 'Labels that were refused.');
  private readonly memory = this.gauge('process_resident_memory_bytes', 'Resident memory.');

  constructor() {
    this.fileValid.set(1);
    this.count([]);
  }

  private gauge(name: string, help: string, labelNames: string[] = []): Gauge {
    return new Gauge({ name, help, labelNames, registers: [this.registry] });
  }

  private counter(name: string, help: string, labelNames: string[] = []): Counter {
    return new Counter({ name, help, labelNames, registers: [this.registry] });
  }

  count(healths: Health[]): void {
    for (const state of ['ready', 'waiting', 'broken'])
      this.sessions.set({ state }, healths.filter((health) => health.state === state).length);
  }

  text(): Promise<string> {
    this.engineUp.set(Number(this.isConnected));
    this.memory.set(process.memoryUsage.rss());
    return this.registry.metrics();
  }
}

/** Serves /healthz and /metrics on [ADDRESS:]PORT, on loopback unless an address is written. */
export async function serveMonitor(where: string, metrics: Metrics): Promise<Server> {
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
    if (path === '/metrics') void metrics.text().then((text) => response.end(text));
    else if (path !== '/healthz') response.writeHead(404).end('not found\n');
    else
      response
        .writeHead(metrics.isConnected ? 200 : 503)
        .end(metrics.isConnected ? 'ok\n' : 'no engine\n');
  });
  await once(server.listen(Number(port), host), 'listening').catch((error: unknown) => {
    throw new PortsideError(`cannot listen on ${where}: ${messageOf(error)}`);
  });
  return server;
}
