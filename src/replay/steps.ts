// What `replay` will do with each request of a file. This is pure.
import { unknownName } from '../model/errors';
import { isBelowAny } from '../model/filter';
import { parsePorts } from '../model/ports';
import { shortName } from '../model/references';
import { headerIn, toOutgoing, type Outgoing } from './request';
import type { HarEntry } from './har-file';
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

function parseTo(
  text: string,
  services: Services,
): Partial<ServicePort> & Pick<ServicePort, 'service'> {
  const [name = '', port] = shortName(text).split(':', 2);
  const isOwn = !/^service\/.*\//.test(text) || text.startsWith(`service/${services.project}/`);
  const service = isOwn ? services.named(name) : undefined;
  if (!service) {
    const known = services.names.map((each) => ({ name: each }));
    throw unknownName(
      `service of ${services.project}`,
      isOwn ? name : text,
      known,
      'docker compose ps',
    );
  }
  return { service, port: port === undefined ? undefined : parsePorts([port])[0]?.to };
}

/** Returns the service that got a request, and its name for people even if it is no service. */
function recordedServer(
  { comment }: HarEntry,
  url: URL,
  services: Services,
): [ServicePort | undefined, string] {
  // Portside has seen where the request went, which its Host need not tell.
  const [, name, port] = /^\S+ > (\S+):(\d{1,5})$/.exec(comment ?? '') ?? [];
  if (!name) return [services.ofUrl(url), url.host];
  const service = services.named(name);
  return [service ? { service, port: Number(port) } : undefined, `${name}:${port ?? ''}`];
}

function toStep(entry: HarEntry, services: Services, to?: ReturnType<typeof parseTo>): Step {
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
  const declared = services.declaredPorts(service);
  const ownPort = recorded?.service === service ? recorded.port : undefined;
  const port = to?.port ?? ownPort ?? (declared.length === 1 ? declared[0] : recorded?.port);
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

function hasFailed({ oldStatus, oldGrpcStatus }: ReplayResult): boolean {
  return oldStatus === null || oldStatus >= 400 || Boolean(oldGrpcStatus);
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
  const to = choice.to === undefined ? undefined : parseTo(choice.to, services);
  const timeOf = ({ startedDateTime = '' }: HarEntry): number => Date.parse(startedDateTime) || 0;
  const chosen = entries
    .toSorted((a, b) => timeOf(a) - timeOf(b))
    .map((entry) => ({ entry, step: toStep(entry, services, to) }))
    .filter(
      ({ step: { result } }) =>
        (!failed || hasFailed(result)) && (!paths || isBelowAny(paths, result.path)),
    );
  const parents = new Map(entries.map(({ _id, _parent }) => [_id, _parent]));
  const sent = new Set(chosen.flatMap(({ entry, step }) => (step.sending ? [entry._id] : [])));
  const isCaused = ({ _parent }: HarEntry): boolean => {
    // An id is greater than its parent's, so this ends whatever the file says.
    for (
      let id = _parent, last = Infinity;
      typeof id === 'number' && id < last;
      last = id, id = parents.get(id)
    ) {
      if (sent.has(id)) return true;
    }
    return false;
  };
  const steps = chosen.flatMap(({ entry, step }) => (isCaused(entry) ? [] : step));
  return { steps, caused: chosen.length - steps.length };
}
