import { isRecord } from './collections';
import type { Container } from './inventory';
import type { Link, SessionRecord, Sidecar, SidecarRecord } from './session';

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
  });
}

/** Undefined for a user's container, and for a sidecar in a format that this release cannot read. */
export function readSidecar(container: Container): Sidecar | undefined {
  const field = (key: string): string => managedField(container, key) ?? '';
  if (field('type') !== 'sidecar' || field('format') !== FORMAT) return undefined;
  try {
    const session: unknown = JSON.parse(field('session'));
    const links: unknown = JSON.parse(field('links'));
    if (!isRecord(session) || !isRecord(session.spec) || !Array.isArray(links)) return undefined;
    return {
      container,
      session: session as unknown as SessionRecord,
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
