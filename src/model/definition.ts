import type { Labels, PublishedPort } from './inventory';
import { type Attachment } from './inventory';
import type { Declaration } from './spec';

export const DEFAULT_IMAGE = 'portside-sidecar:1';

export const RENEW_IMAGE =
  process.platform === 'linux'
    ? 'Run `portside image build`, or `portside image build --from-host` without a registry.'
    : 'Run `portside image build`.';

/**
 * The group id of a sidecar that calls a container from within, as if from outside. A redirect's rules
 * recognise the sidecar's calls by this id.
 */
export const CALLER_GROUP = 61_703;

/** The group id of any other sidecar that calls a container from within. Only a fault takes its calls for a caller's. */
export const HOP_GROUP = 61_704;

/** The group id of a splitter, whose calls of the container a redirect takes, and a fault has hit already. */
export const SPLITTER_GROUP = 61_705;

export type Place =
  | { type: 'networks'; attachments: Attachment[] }
  | { type: 'container'; id: string }
  | { type: 'bridge' | 'host' | 'none' };

export function attachmentsOf(place: Place): Attachment[] {
  return place.type === 'networks' ? place.attachments : [];
}

/** All that is needed to create one of Portside's containers. */
export interface Definition {
  image: string;
  place: Place;
  /** The shell script to run. Its text is fixed, and values reach it through `args`. */
  script: string;
  args: string[];
  environment?: Record<string, string>;
  published?: PublishedPort[];
  /** The engine creates a volume that is missing, with the `labels`. */
  mounts?: { volume: string; path: string; readOnly?: boolean; labels?: Labels }[];
  /** Paths of the engine's host. Only the controller's container has any. */
  binds?: { source: string; path: string; readOnly?: boolean }[];
  /** The id of a sidecar whose process namespace this container shares. */
  processesOf?: string;
  /** The group id of the container's processes, if not root's. */
  group?: number;
  capabilities?: string[];
  /** Devices of the engine's host, which the container has under the same path. */
  devices?: string[];
  sysctls?: Record<string, string>;
  /** Resolve container names only, and never ask an outside DNS server. */
  localDnsOnly?: boolean;
  /** The container's output is users' data, which the engine must not log. */
  isUnlogged?: boolean;
  writableRoot?: boolean;
  maxProcesses?: number;
}

/**
 * Returns a definition with no network and no script: a base for others, or a container that only holds
 * labels or mounts.
 */
export function baseDefinition(image: string): Definition {
  return { image, place: { type: 'none' }, script: '', args: [] };
}

/** How to make one of Portside's images: on an Alpine base, or from this machine's own programs. */
export interface Recipe {
  what: string;
  tag: string;
  base: string;
  /**
   * The programs to add to the base, each with its package. A build from the host needs only those in
   * `required`.
   */
  packages: Record<string, string>;
  required: string[];
  /** The programs that the base already has, each with its path on this machine. */
  ofBase?: Record<string, string>;
  files: Record<string, string>;
  entrypoint: string[];
  /** The command that builds the image without a registry. */
  offline: string;
}

export function imageOf({ spec, origin }: Pick<Declaration, 'spec' | 'origin'>): string {
  return spec.image ?? origin.image ?? DEFAULT_IMAGE;
}
