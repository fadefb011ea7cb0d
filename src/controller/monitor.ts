import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { Counter, Gauge, register } from 'prom-client';
import type { Traffic } from '../model/api';
import { messageOf, PortsideError } from '../model/errors';
import { formatHostPort, type HostPort } from '../model/ports';
import type { Health } from '../model/session';

const gauge = (name: string, help: string, ...labelNames: string[]): Gauge =>
  new Gauge({ name, help, labelNames });
const counter = (name: string, help: string, ...labelNames: string[]): Counter =>
  new Counter({ name, help, labelNames });

const TRAFFIC: Record<keyof Traffic, [name: string, help: string]> = {
  connections: ['connections_total', 'Connections accepted.'],
  openConnections: ['open_connections', 'Connections open now.'],
  bytesFromClients: ['received_bytes_total', 'Bytes from clients.'],
  bytesToClients: ['sent_bytes_total', 'Bytes to clients.'],
  failedConnects: [
    'failed_connects_total',
    'Connections that the destination did not take at once.',
  ],
};

/** The controller's Prometheus metrics. A process runs one controller, so they use the library's default registry. */
export class Metrics {
  isConnected = false;
  readonly sessions = gauge('portside_sessions', 'Sessions at the last pass, by state.', 'state');
  readonly engineUp = gauge('portside_engine_up', 'Whether the engine answers.');
  readonly fileValid = gauge('portside_file_valid', 'Whether the file was valid when last read.');
  readonly passes = counter('portside_passes_total', 'Passes over the engine.');
  readonly steps = counter('portside_steps_total', 'Changes to sessions.', 'action', 'result');
  readonly badLabels = counter('portside_bad_labels_total', 'Labels that were refused.');
  readonly memory = gauge('process_resident_memory_bytes', 'Resident memory.');
  private readonly traffic = Object.entries(TRAFFIC).map(([key, [name, help]]) => {
    const make = name.endsWith('_total') ? counter : gauge;
    return [key as keyof Traffic, make(`portside_session_${name}`, help, 'session')] as const;
  });
  /** Reads the traffic of each session of the last pass. */
  readTraffic = (): Promise<[string, Traffic | undefined][]> => Promise.resolve([]);

  constructor() {
    this.fileValid.set(1);
    this.count([]);
  }

  count(healths: Health[]): void {
    for (const state of ['ready', 'waiting', 'broken']) {
      this.sessions.set({ state }, healths.filter((health) => health.state === state).length);
    }
  }

  async text(): Promise<string> {
    const carried = await this.readTraffic().catch(() => []);
    for (const [key, metric] of this.traffic) {
      metric.reset();
      for (const [session, traffic] of carried) {
        if (traffic) metric.labels({ session }).inc(traffic[key]);
      }
    }
    this.engineUp.set(Number(this.isConnected));
    this.memory.set(process.memoryUsage.rss());
    return register.metrics();
  }
}

/** Serves /healthz and /metrics. */
export async function serveMonitor(where: HostPort, metrics: Metrics): Promise<Server> {
  const server = createServer((request, response) => {
    const path = request.url?.split('?')[0];
    response.setHeader('content-type', 'text/plain; version=0.0.4; charset=utf-8');
    if (path === '/metrics') {
      void metrics.text().then((text) => response.end(text));
    } else if (path !== '/healthz') {
      response.writeHead(404).end('not found\n');
    } else {
      response
        .writeHead(metrics.isConnected ? 200 : 503)
        .end(metrics.isConnected ? 'ok\n' : 'no engine\n');
    }
  });
  await once(server.listen(where.port, where.address), 'listening').catch((error: unknown) => {
    throw new PortsideError(`cannot listen on ${formatHostPort(where)}: ${messageOf(error)}`);
  });
  return server;
}
