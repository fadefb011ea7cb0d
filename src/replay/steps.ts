// What `replay` will do with each request of a file. This is pure.
import { isFailure } from '../model/call-tree';
import { unknownService } from '../model/errors';
import { isBelowAny } from '../model/filter';
import { parsePorts } from '../model/ports';
import { shortName } from '../model/references';
import { unique } from '../util/collections';
import { wayOf, type HarEntry } from './har-file';
import { inOrderOfStart, Repeats } from './repeats';
import { headerIn, toOutgoing, type Outgoing } from './request';
import type { Location, ServicePort, Services } from './services';

const SAFE_METHODS = ['GET', 'HEAD', 'OPTIONS', 'TRACE', 'QUERY'];

export interface Choice {
  failed?: boolean;
  paths?: string[];
  /** `SERVICE` or `SERVICE:PORT`, which then gets every request. */
  to?: string;
}

/** A line of `replay --json`. */
export interface ReplayResult {
  method: string;
  /** The path, without its query. */
  path: string;
  /** The service and its port, or the host that was recorded if that is no service. */
  to: string;
  /** Null if no answer was recorded. */
  oldStatus: number | null;
  /** Null if the request was not sent, or got no answer. */
  status: number | null;
  oldGrpcStatus?: number;
  grpcStatus?: number;
  durationMs: number | null;
  /** Why the request got no answer. */
  error: string | null;
  /** Why the request was not sent. */
  skipped: string | null;
}

export interface Sending {
  request: Outgoing;
  destination: ServicePort & Location;
  changesThings: boolean;
}

/** A chosen request. Unless `result.skipped` says why not, it has a `sending`. */
export interface Step {
  result: ReplayResult;
  sending?: Sending;
}

export function grpcStatusOf(value: unknown): number | undefined {
  return typeof value === 'string' && /^\d{1,9}$/.test(value) ? Number(value) : undefined;
}

/** What `--to` says. */
interface Override {
  service: string;
  port?: number;
  usualPort?: number;
}

function parseTo(text: string, services: Services): Override {
  const [name = '', port] = shortName(text).split(':', 2);
  const isOwn = !/^service\/.*\//.test(text) || text.startsWith(`service/${services.project}/`);
  const service = isOwn ? services.named(name) : undefined;
  if (!service) throw unknownService(services.project, isOwn ? name : text, services.names);
  return { service, port: port === undefined ? undefined : parsePorts([port])[0]?.to };
}

/** Returns the service that got a request, and its name for people even if it is no service. */
function recordedServer(
  entry: HarEntry,
  url: URL,
  services: Services,
): [ServicePort | undefined, string] {
  // Portside has seen where the request went, which its Host need not tell.
  const way = wayOf(entry);
  if (!way) return [services.ofUrl(url), url.host];
  const service = services.named(way.server);
  return [service ? { service, port: way.port } : undefined, `${way.server}:${way.port}`];
}

function toStep(entry: HarEntry, services: Services, to?: Override): Step {
  const { request, response } = entry;
  const url = URL.canParse(request.url) ? new URL(request.url) : undefined;
  const result: ReplayResult = {
    method: request.method,
    path: url?.pathname.slice(0, 2000) ?? '',
    to: url?.host ?? '',
    oldStatus: response?.status || null,
    status: null,
    oldGrpcStatus: grpcStatusOf(headerIn(response?.headers ?? [], 'grpc-status')),
    durationMs: null,
    error: null,
    skipped: null,
  };
  const skip = (skipped: string): Step => ({ result: { ...result, skipped } });
  if (!url || !/^https?:$/.test(url.protocol)) return skip('its URL is not one of HTTP');
  const [recorded, shown] = recordedServer(entry, url, services);
  result.to = shown;
  const service = to?.service ?? recorded?.service;
  if (!service) return skip(`it went to no service of ${services.project}`);
  const ownPort = recorded?.service === service ? recorded.port : undefined;
  const port = to?.port ?? ownPort ?? to?.usualPort;
  if (!port) return skip(`no port of ${service} is known, so name one with --to ${service}:PORT`);
  result.to = `${service}:${port}`;
  if (url.protocol === 'https:' && !to) return skip('it used TLS, so name a plain port with --to');
  const outgoing = toOutgoing(entry, url);
  if (typeof outgoing === 'string') return skip(outgoing);
  const location = services.locate(service);
  if (!location) return skip(`${service} is not running on a network that Portside can join`);
  const changesThings = !SAFE_METHODS.includes(outgoing.method.toUpperCase());
  return {
    result,
    sending: { request: outgoing, destination: { service, port, ...location }, changesThings },
  };
}

/** The port to which `--to SERVICE` sends other services' requests: the only one that the file or the image has for it. */
function usualPort(service: string, entries: HarEntry[], services: Services): number | undefined {
  const recorded = entries.flatMap((entry) => {
    const way = wayOf(entry);
    return way?.server === service ? way.port : [];
  });
  return [unique(recorded), services.declaredPorts(service)].find(
    ({ length }) => length === 1,
  )?.[0];
}

/**
 * Returns a step for each chosen request, in the order in which they began. A request that another of them has
 * caused is left out, since its service will make it again.
 */
export function toSteps(
  entries: HarEntry[],
  services: Services,
  choice: Choice,
): { steps: Step[]; caused: number } {
  const { failed, paths } = choice;
  const named = choice.to === undefined ? undefined : parseTo(choice.to, services);
  const to = named && { ...named, usualPort: usualPort(named.service, entries, services) };
  const repeats = new Repeats(entries);
  const steps: Step[] = [];
  let caused = 0;
  for (const entry of inOrderOfStart(entries)) {
    const step = toStep(entry, services, to);
    const { result, sending } = step;
    const hasFailed = isFailure(result.oldStatus, result.oldGrpcStatus);
    const isChosen = (!failed || hasFailed) && (!paths || isBelowAny(paths, result.path));
    const isCaused = repeats.willCause(entry);
    if (isCaused || (isChosen && sending)) repeats.add(entry);
    if (isChosen && isCaused) caused++;
    else if (isChosen) steps.push(step);
  }
  return { steps, caused };
}
