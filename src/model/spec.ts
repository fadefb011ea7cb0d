import { digest } from './collections';
import { bindAddress, parsePorts, type PortRequest } from './ports';
import type { SessionSpec } from './spec-schema';

export type { SessionSpec };
export type Source = 'cli' | 'file' | 'label';

export const TLS_FILES = ['tls_cert', 'tls_key', 'tls_ca', 'to_ca', 'to_cert', 'to_key'] as const;
export type TlsFile = (typeof TLS_FILES)[number];

/** PEM text, by the option that named its file. */
export type Secrets = Partial<Record<TlsFile, string>>;

export interface Identity {
  source: Source;
  /** The file's set, or the container that carries the labels; null for flags. */
  set: string | null;
  name: string;
}

/** A session as a flag, a file or a label asks for it. */
export interface Declaration extends Identity {
  spec: SessionSpec;
  /** Absent when the engine holds them already, as for a session that is being mended. */
  secrets?: Secrets;
  secretsDigest: string;
}

/** The sessions of one file. */
export interface SessionSet {
  name: string;
  declarations: Declaration[];
}

export function declare(identity: Identity, spec: SessionSpec, secrets: Secrets = {}): Declaration {
  return { ...identity, spec, secrets, secretsDigest: digest(secrets) };
}

/** Derived, so that every process agrees on a session's id before the session exists. */
export function sessionId({ source, set, name }: Identity): string {
  return digest([source, set, name]).slice(0, 8);
}

/** Whether the kind's listening end is a port of the host. */
export function listensOnHost({ kind }: Pick<SessionSpec, 'kind'>): boolean {
  return kind !== 'alias' && kind !== 'redirect';
}

export function requestedPorts({ ports }: Pick<SessionSpec, 'ports'>): PortRequest[] | undefined {
  return Array.isArray(ports) ? parsePorts(ports) : undefined;
}

/** Equal for two declarations that mean the same, however they spell ports or find their keys. */
export function fingerprint({
  spec,
  secretsDigest,
}: Pick<Declaration, 'spec' | 'secretsDigest'>): string {
  const ports = requestedPorts(spec)?.map((port) =>
    JSON.stringify([port.protocol, port.family, bindAddress(port), port.listen, port.to]),
  );
  const files = Object.fromEntries(TLS_FILES.map((option) => [option, undefined]));
  return digest({ ...spec, ...files, ports: ports?.sort() ?? spec.ports, secretsDigest });
}
