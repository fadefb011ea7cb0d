import type { PublishedPort } from './inventory';
import type { Attachment } from './session';

export const DEFAULT_IMAGE = 'portside-sidecar:1';

export type Place =
  | { type: 'networks'; attachments: Attachment[] }
  | { type: 'container'; id: string }
  | { type: 'bridge' | 'host' | 'none' };

/** All that is needed to create one of Portside's containers. */
export interface Definition {
  image: string;
  place: Place;
  /** Shell text. It is fixed: values reach it through `args`. */
  script: string;
  args: string[];
  environment?: Record<string, string>;
  published?: PublishedPort[];
  mounts?: { volume: string; path: string; readOnly?: boolean }[];
  capabilities?: string[];
  sysctls?: Record<string, string>;
  /** Resolve container names only, and never ask an outside DNS server. */
  localDnsOnly?: boolean;
  writableRoot?: boolean;
  maxProcesses?: number;
}

/** A container that is never started: it only holds labels or mounts. */
export function idle(image: string): Definition {
  return { image, place: { type: 'none' }, script: '', args: [] };
}
