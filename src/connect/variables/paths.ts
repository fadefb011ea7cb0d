// Finds this machine's counterpart of the paths in a service's variables.
import { accessSync, constants, existsSync, statSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { dirname, join, posix } from 'node:path';
import { fileError, tryOrUndefined } from '../../model/errors';
import { SECRETS } from '../../spec/compose/model';
import { makePrivateFolder } from '../../state/folders';
import { unique } from '../../util/collections';
import type { Service } from '../service';
import { localSources } from './bind-source';
import { pathRoleOf } from './roles';

/**
 * Matches a path as in `sslkey=/run/key` or `file:///data/x`. A web URL matches whole, so that its path is
 * not taken for a file.
 */
const PATH_WITHIN =
  /\b(?:https?|wss?):\/\/[^\s,;'"]+|(?<=^|[\s=,;'"]|[a-z]:|:\/\/\/?)\/(?!\/)[^\s,;:&?='"]+/g;

export interface Translated {
  value: string;
  /** The paths that are mounted or provided in the service, but cannot be read from this machine. */
  lost: string[];
  /** The paths that are in no mount. If they are files, they are the image's. */
  unmounted: string[];
}

function isWithin(path: string, folder: string): boolean {
  return path === folder || path.startsWith(`${folder}/`);
}

function isReadable(path: string): boolean {
  return tryOrUndefined(() => (accessSync(path, constants.R_OK), true)) ?? false;
}

/** DATABASE_URL=/app/db.sqlite names a file, though PUBLIC_URL=/app does not. */
function isDataFile(path: string): boolean {
  if (/\.(?:db|sqlite3?|sock)$/.test(path)) return true;
  return !/\.html?$/.test(path) && tryOrUndefined(() => statSync(path).isFile()) === true;
}

export class HostPaths {
  /** The service's paths that a variable has named so far. */
  readonly named = new Set<string>();

  /** `folder` gets the copies of files that cannot be read in place. */
  constructor(
    private readonly service: Service,
    private readonly folder: string,
  ) {}

  private async copy(path: string): Promise<string | undefined> {
    const content = await this.service.read(path);
    const copy = join(this.folder, 'copies', path);
    if (!content) return undefined;
    makePrivateFolder(dirname(copy));
    await writeFile(copy, content, { mode: 0o600 }).catch((error: unknown) => {
      throw fileError('write', copy, error);
    });
    return copy;
  }

  /**
   * Returns this machine's path for a path of the service. Null if the path is mounted or provided but
   * cannot be read from here, and undefined if it is in no mount.
   */
  async find(written: string): Promise<string | null | undefined> {
    const { binds, providedPaths, volumePaths } = this.service;
    const path = posix.resolve(written);
    this.named.add(path);
    const [mount] = [...binds, ...volumePaths.map((each) => ({ source: '', path: each }))]
      .filter((each) => isWithin(path, each.path))
      .sort((a, b) => b.path.length - a.path.length);
    if (providedPaths.includes(path) && mount?.path !== path) {
      return (await this.copy(path)) ?? null;
    }
    if (mount?.source && this.service.isRemote) return (await this.copy(path)) ?? null;
    if (mount?.source) {
      const sources = localSources(mount.source, process.platform);
      const source = sources.find((each) => existsSync(each)) ?? sources[0];
      const own = source + written.slice(mount.path.length);
      if (isReadable(existsSync(own) ? own : source)) return own;
      return (await this.copy(path)) ?? null;
    }
    const inside = providedPaths.filter((each) => path !== '/' && posix.dirname(each) === path);
    for (const each of inside) this.named.add(each);
    const copies = await Promise.all(inside.map((each) => this.copy(each)));
    const firstCopy = copies.find((copy) => copy !== undefined);
    if (firstCopy) return dirname(firstCopy) + (written.endsWith('/') ? '/' : '');
    if (isWithin(path, SECRETS)) return (await this.copy(path)) ?? null;
    return mount ? null : undefined;
  }

  async translate(name: string, value: string): Promise<Translated> {
    const isWhole = /^\/[^:,;\n]*$/.test(value);
    const written = isWhole ? [value] : (value.match(PATH_WITHIN) ?? []);
    const paths = unique(written).filter((path) => path.startsWith('/'));
    const found = new Map<string, string | null | undefined>();
    for (const path of paths) found.set(path, await this.find(path));

    const isUrlPath = value.startsWith('/') && pathRoleOf(name) === 'url';
    if (isUrlPath && !(isWhole && isDataFile(found.get(value) ?? ''))) {
      return { value, lost: [], unmounted: [] };
    }
    const here = (path: string): string => found.get(path) ?? path;
    return {
      value: isWhole ? here(value) : value.replace(PATH_WITHIN, here),
      lost: paths.filter((path) => found.get(path) === null),
      unmounted: paths.filter((path) => found.get(path) === undefined),
    };
  }
}
