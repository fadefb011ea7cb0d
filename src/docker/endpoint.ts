import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { tryOrUndefined, codeOf, fileError, InvalidError } from '../model/errors';
import { quote } from '../util/text';

/** The Docker CLI's global flags. */
export interface EngineFlags {
  host?: string;
  context?: string;
  config?: string;
  tls?: boolean;
  tlsverify?: boolean;
  tlscacert?: string;
  tlscert?: string;
  tlskey?: string;
}

/**
 * Where an engine is and how to reach it. An endpoint is plain data with no relative path, so it
 * can be handed to another process.
 */
export interface Endpoint {
  url: string;
  configFolder: string;
  tls?: { ca?: string; cert?: string; key?: string; rejectUnauthorized: boolean };
}

export interface DockerConfig {
  currentContext?: string;
  credsStore?: string;
  credHelpers?: Record<string, string>;
  auths?: Record<string, { auth?: string; identitytoken?: string }>;
  /** Proxy settings, keyed by the engine's address or by `default`. */
  proxies?: Record<string, Record<string, string>>;
}

type Environment = NodeJS.ProcessEnv;

function readFile(path: string, required: boolean = false): string | undefined {
  try {
    return readFileSync(path, 'utf8');
  } catch (error) {
    if (!required && ['ENOENT', 'ENOTDIR'].includes(codeOf(error) ?? '')) return undefined;
    throw fileError('read', path, error);
  }
}

function readJson(path: string): unknown {
  const text = readFile(path)?.trim();
  try {
    return text ? JSON.parse(text) : undefined;
  } catch {
    throw new InvalidError(
      `${path} is not valid JSON`,
      'Repair it; the docker command reads it too.',
    );
  }
}

export function configFolder({ config }: EngineFlags, env: Environment): string {
  return resolve(config ?? (env.DOCKER_CONFIG || join(tryOrUndefined(homedir) ?? '/', '.docker')));
}

export function readDockerConfig(folder: string): DockerConfig {
  return readJson(join(folder, 'config.json')) ?? {};
}

function fromContext(name: string, folder: string): Endpoint {
  const id = createHash('sha256').update(name).digest('hex');
  const meta = readJson(join(folder, 'contexts', 'meta', id, 'meta.json')) as
    { Endpoints?: { docker?: { Host?: string; SkipTLSVerify?: boolean } } } | undefined;
  const { Host: url, SkipTLSVerify: skipVerify = false } = meta?.Endpoints?.docker ?? {};
  if (!url) {
    throw new InvalidError(
      `there is no Docker context named ${quote(name)}`,
      'List them with `docker context ls`.',
    );
  }
  const [ca, cert, key] = ['ca.pem', 'cert.pem', 'key.pem'].map((file) =>
    readFile(join(folder, 'contexts', 'tls', id, 'docker', file)),
  );
  const tls =
    (ca ?? cert ?? skipVerify) ? { ca, cert, key, rejectUnauthorized: !skipVerify } : undefined;
  return { url, configFolder: folder, tls };
}

function fromHost(host: string, flags: EngineFlags, env: Environment, folder: string): Endpoint {
  const url = (host.includes('://') ? host : `tcp://${host}`).replace(
    /(?<=^unix:\/\/)[^/].*/,
    (path) => resolve(path),
  );
  const verify = flags.tlsverify ?? Boolean(env.DOCKER_TLS_VERIFY);
  if (!url.startsWith('tcp://') || !(verify || flags.tls || env.DOCKER_TLS)) {
    return { url, configFolder: folder };
  }
  const read = (given: string | undefined, file: string): string | undefined =>
    readFile(given ?? join(env.DOCKER_CERT_PATH || folder, file), given !== undefined);
  const tls = {
    ca: read(flags.tlscacert, 'ca.pem'),
    cert: read(flags.tlscert, 'cert.pem'),
    key: read(flags.tlskey, 'key.pem'),
    rejectUnauthorized: verify,
  };
  return { url, configFolder: folder, tls };
}

function usualSocket(env: Environment): string {
  if (process.platform === 'win32') return 'npipe:////./pipe/docker_engine';
  const runtime = env.XDG_RUNTIME_DIR ?? `/run/user/${process.getuid?.() ?? 0}`;
  const standard = '/var/run/docker.sock';
  const inHome = [
    '.docker/run/docker.sock',
    '.docker/desktop/docker.sock',
    '.colima/default/docker.sock',
    '.config/colima/default/docker.sock',
  ].map((path) => join(env.HOME ?? tryOrUndefined(homedir) ?? '/', path));
  const podman = [join(runtime, 'podman/podman.sock'), '/run/podman/podman.sock'];
  const paths = [standard, join(runtime, 'docker.sock'), ...inHome, ...podman];
  return `unix://${paths.find((path) => existsSync(path)) ?? standard}`;
}

/** Finds the engine in the order that the Docker CLI does. */
export function findEndpoint(flags: EngineFlags, env: Environment): Endpoint {
  if (flags.host && flags.context) {
    throw new InvalidError('--host and --context both name an engine', 'Give only one of them.');
  }
  const folder = configFolder(flags, env);
  const host = flags.host ?? env.DOCKER_HOST;
  const context =
    flags.context ??
    (host ? undefined : env.DOCKER_CONTEXT || readDockerConfig(folder).currentContext);
  if (context && context !== 'default') return fromContext(context, folder);
  return fromHost(host || usualSocket(env), flags, env, folder);
}
