import {
  composeService,
  isActive,
  isOneOff,
  serviceOf,
  type Container,
  type Labels,
} from './inventory';

/** The labels' format version. Raise it, and migrate in state/sidecars.ts, when a stored field changes its meaning. */
export const LABEL_FORMAT = '1';

export const LABEL_PREFIX = 'portside.';
export const MANAGED = `${LABEL_PREFIX}managed.`;

/**
 * Returns the labels by which a container asks for sessions. A label that its image has too is ignored, since a
 * pulled image must not open ports.
 */
export function ownSessionLabels(
  { labels }: Container,
  inherited: Labels = {},
): [string, string][] {
  return Object.entries(labels).filter(
    ([key, value]) =>
      key.startsWith(LABEL_PREFIX) && !key.startsWith(MANAGED) && inherited[key] !== value,
  );
}

/** The labels of anything that Portside makes. `name` must be the container's or volume's own. */
export function managedLabels(name: string, fields: Labels): Labels {
  const entries = Object.entries({ format: LABEL_FORMAT, owner: name, ...fields });
  return Object.fromEntries(entries.map(([key, value]) => [MANAGED + key, value]));
}

interface Labelled {
  name: string;
  labels: Labels;
}

/**
 * Labels cannot change, so a suffix on a sidecar's name records its state. This one marks a sidecar
 * that only finishes its open connections.
 */
export const LEAVING = '-leaving';
/**
 * Marks a sidecar that still has the listening sockets, but whose labels name an earlier
 * destination.
 */
export const OUTDATED = '-outdated';

export function isLeaving({ name }: Container): boolean {
  return name.endsWith(LEAVING);
}

/**
 * Whether Portside made this container or volume. `docker commit` copies labels to an image and so to other
 * containers, so the name must match the label `owner` too.
 */
export function isManaged({ name, labels }: Labelled): boolean {
  const owner = labels[`${MANAGED}owner`] ?? '';
  return (
    owner.startsWith('portside-') && ['', LEAVING, OUTDATED].some((end) => name === owner + end)
  );
}

export function managedField(item: Labelled, key: string): string | undefined {
  return isManaged(item) ? item.labels[MANAGED + key] : undefined;
}

/**
 * Whether a container is a running helper that writes a volume. Such a helper ends by itself, and must never be
 * cut short.
 */
export function isWriter(container: Container): boolean {
  return isTransfer(container) && isActive(container) && container.volumes.some((v) => v.writable);
}

/** A helper that reads or writes users' volumes. */
export function isTransfer(container: Container): boolean {
  return managedField(container, 'type') === 'helper' && container.volumes.length > 0;
}

/** The container that chooses between the filters of one network namespace. It belongs to no session. */
export function isSplitter(container: Container): boolean {
  return managedField(container, 'type') === 'splitter';
}

/** A container that serves several sessions, and lasts as long as any of them. It has a volume of its own name. */
export function isShared(item: Labelled): boolean {
  return managedField(item, 'type') === 'shared';
}

/**
 * The labels that a container of `docker compose run` has from its service. They ask for the service's
 * sessions, and not for its own. Without a replica to compare with, all count as the service's.
 */
export function labelsOfService(container: Container, containers: Container[]): Labels {
  if (!isOneOff(container)) return {};
  const replica = containers.find((each) => {
    const service = composeService(each);
    return service !== null && serviceOf(container, service.project) === service.name;
  });
  return (replica ?? container).labels;
}
