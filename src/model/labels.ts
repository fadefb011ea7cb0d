import { isRecord } from './collections';
import type { Container } from './inventory';
import type { Link, SessionRecord, Sidecar, SidecarRecord } from './session';
import { fingerprint, type Origin } from './spec';

/** Raise it, and migrate in readSidecar, when a stored field changes its meaning. */
const FORMAT = '1';

export const MANAGED = 'portside.managed.';

/** The labels of anything that Portside makes. `name` must be the container's or volume's own. */
export function managedLabels(
  name: string,
  fields: Record<string, string>,
): Record<string, string> {
  const entries = Object.entries({ format: FORMAT, owner: name, ...fields });
  return Object.fromEntries(entries.map(([key, value]) => [MANAGED + key, value]));
}

interface Labelled {
  name: string;
  labels: Record<string, string>;
}

/** Labels pass from a container to an image, and on to other containers. Its name does not. */
export function isManaged({ name, labels }: Labelled): boolean {
  return name.startsWith('portside-') && labels[`${MANAGED}owner`] === name;
}

export function managedField(item: Labelled, key: string): string | undefined {
  return isManaged(item) ? item.labels[MANAGED + key] : undefined;
}

export function sidecarLabels(name: string, record: SidecarRecord): Record<string, string> {
  return managedLabels(name, {
    type: 'sidecar',
    id: record.session.id,
    name: record.session.name,
    role: record.role,
    peers: record.peers.join(','),
    hash: record.hash,
    controller: String(record.byController),
    session: JSON.stringify(record.session),
    links: JSON.stringify(record.links),
    origin: JSON.stringify(record.origin),
  });
}

function listOf(value: unknown, isItem: (item: unknown) => boolean): boolean {
  return Array.isArray(value) && value.every(isItem);
}

/** The session that a sidecar or a mark describes; nothing if that is not whole. */
export function readRecord(item: Labelled): { session: SessionRecord; origin: Origin } | undefined {
  try {
    const session = JSON.parse(managedField(item, 'session') ?? '') as SessionRecord;
    const origin: unknown = JSON.parse(managedField(item, 'origin') ?? '{}');
    const isWhole =
      [session.id, session.name, session.spec.kind, fingerprint(session)].every(
        (text) => typeof text === 'string',
      ) &&
      listOf(session.attachments, (each) => isRecord(each) && Array.isArray(each.aliases)) &&
      listOf(session.takenPorts, isRecord) &&
      Array.isArray(session.stopped);
    return isWhole && isRecord(origin) ? { session, origin } : undefined;
  } catch {
    return undefined;
  }
}

/** Undefined for a user's container, and for a sidecar in a format that this release cannot read. */
export function readSidecar(container: Container): Sidecar | undefined {
  const field = (key: string): string => managedField(container, key) ?? '';
  const record = field('type') === 'sidecar' && field('format') === FORMAT && readRecord(container);
  if (!record) return undefined;
  try {
    const links: unknown = JSON.parse(field('links'));
    if (!listOf(links, (link) => isRecord(link) && typeof link.address === 'string'))
      return undefined;
    return {
      ...record,
      container,
      links: links as Link[],
      role: field('role'),
      peers: field('peers').split(',').filter(Boolean),
      hash: field('hash'),
      byController: field('controller') === 'true',
    };
  } catch {
    return undefined;
  }
}
