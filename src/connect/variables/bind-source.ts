/** Where Docker Desktop mounts this machine's folders in its VM. The second is its WSL 2 backend's. */
const IN_DESKTOP = /^\/(?:host_mnt|run\/desktop\/mnt\/host)(\/.*)$/s;

/** The paths of this machine that a bind mount's source may stand for, with the most likely first. */
export function localSources(source: string, system: NodeJS.Platform): [string, ...string[]] {
  const [, path] = IN_DESKTOP.exec(source) ?? [];
  if (!path) return [source];
  const [, drive, rest = ''] = /^\/([a-z])(\/.*)?$/is.exec(path) ?? [];
  if (system === 'win32' && drive) {
    return [`${drive.toUpperCase()}:${(rest || '/').replaceAll('/', '\\')}`];
  }
  // A WSL distribution has Windows' drives, and the folders that it shares with Desktop, under /mnt.
  const isWslPath = system === 'linux' && (Boolean(drive) || path.startsWith('/wsl/'));
  return isWslPath ? [`/mnt${path}`, path] : [path];
}
