import { version } from '../../package.json';
import { intakeOf, INTAKES } from '../intakes';
import { kindOf } from '../kinds';
import { tryOrUndefined } from '../model/errors';
import type { Container, Labels, Volume } from '../model/inventory';
import { managedField, managedLabels } from '../model/labels';
import {
  hostOf,
  type Route,
  type SessionRecord,
  type Sidecar,
  type SidecarRecord,
  type Via,
} from '../model/session';
import { fingerprint, isPortless, type Origin, type Spec } from '../model/spec';
import { relayNamed } from '../relays';
import { isRecord } from '../util/collections';

// Format 1 of a session's labels. It calls a target `subject` and routes `links`, and writes a
// route's `via` as a host: with a final dot for a container's name, or null for any listener. It has the
// spec's `keepsStopped` and `followsService` in the origin.

type StoredRecord = Omit<SessionRecord, 'target'> & { subject: string | null };
type StoredRoute = Omit<Route, 'via'> & { via: string | null; ownAddress?: true };

type StoredOrigin = Origin & Pick<Spec, 'keepsStopped' | 'followsService'>;

/**
 * The format of a portless alias. An earlier release would take such a session for one that waits, and remove
 * its sidecar.
 */
const PORTLESS_FORMAT = '1+portless';
const KNOWN_FORMATS = [PORTLESS_FORMAT, ...INTAKES.map(({ labelFormat }) => labelFormat)];

export function recordFields({ target, ...rest }: SessionRecord, origin: Origin): Labels {
  const { keepsStopped, followsService, ...spec } = rest.spec;
  const storedOrigin: StoredOrigin = { ...origin, keepsStopped, followsService };
  const record: StoredRecord = { ...rest, spec, subject: target };
  return { session: JSON.stringify(record), origin: JSON.stringify(storedOrigin) };
}

export function sidecarLabels(name: string, sidecar: SidecarRecord): Labels {
  const { session, origin, role, hash } = sidecar;
  const links = sidecar.routes.map((route): StoredRoute => ({
    ...route,
    via: hostOf(route.via) ?? null,
    ownAddress: route.via.type === 'listener' ? route.via.ownAddress : undefined,
  }));
  return managedLabels(name, {
    format: isPortless(session.spec) ? PORTLESS_FORMAT : intakeOf(session.spec).labelFormat,
    type: 'sidecar',
    release: version,
    id: session.id,
    name: session.name,
    role,
    hash,
    ...recordFields(session, origin),
    peers: sidecar.peers.join(','),
    controller: String(sidecar.byController),
    links: JSON.stringify(links),
  });
}

function listOf(value: unknown, isItem: (item: Record<string, unknown>) => boolean): boolean {
  return Array.isArray(value) && value.every((item) => isRecord(item) && isItem(item));
}

/**
 * The session that a sidecar or a mark describes. Undefined if the labels are incomplete, or name a
 * kind that this release does not know.
 */
export function readRecord(
  item: Container | Volume,
): Pick<Sidecar, 'session' | 'origin'> | undefined {
  return tryOrUndefined(() => {
    const { subject, ...rest } = JSON.parse(managedField(item, 'session') ?? '') as StoredRecord;
    const stored: unknown = JSON.parse(managedField(item, 'origin') ?? '{}');
    const isWhole =
      [rest.id, rest.name, kindOf(rest.spec).name, fingerprint(rest)].every(
        (text) => typeof text === 'string',
      ) &&
      listOf(rest.attachments, ({ aliases }) => Array.isArray(aliases)) &&
      listOf(rest.takenPorts, Boolean) &&
      listOf(rest.addresses ?? [], ({ address }) => typeof address === 'string') &&
      Array.isArray(rest.stopped);
    if (!isWhole || !isRecord(stored)) return undefined;
    const { keepsStopped, followsService, ...origin } = stored as StoredOrigin;
    const spec = {
      ...rest.spec,
      ...(keepsStopped && { keepsStopped }),
      ...(followsService && { followsService }),
    };
    return { session: { ...rest, spec, target: subject }, origin };
  });
}

function readVia({ via, ownAddress, neighbour }: StoredRoute, { destination }: SessionRecord): Via {
  if (via === null) return { type: 'listener', ...(ownAddress && { ownAddress }) };
  const isName =
    via.endsWith('.') && !neighbour && destination && !destination.startsWith('swarm/');
  return isName ? { type: 'name', name: via.slice(0, -1) } : { type: 'address', host: via };
}

/** Undefined for a user's container, and for a sidecar that this release cannot read. */
export function readSidecar(container: Container): Sidecar | undefined {
  const field = (key: string): string => managedField(container, key) ?? '';
  const isKnown = KNOWN_FORMATS.includes(field('format'));
  const record = field('type') === 'sidecar' && isKnown && readRecord(container);
  if (!record) return undefined;
  return tryOrUndefined(() => {
    const links = JSON.parse(field('links')) as StoredRoute[];
    if (
      !listOf(
        links,
        ({ address, relay }) => typeof address === 'string' && Boolean(relayNamed(String(relay))),
      )
    ) {
      return undefined;
    }
    return {
      ...record,
      container,
      role: field('role'),
      hash: field('hash'),
      routes: links.map((link) => ({
        ...link,
        ownAddress: undefined,
        via: readVia(link, record.session),
      })),
      peers: field('peers').split(',').filter(Boolean),
      byController: field('controller') === 'true',
    };
  });
}
