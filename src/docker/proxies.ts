// The `proxies` of Docker's config.json, which the Docker CLI gives to each build.
import { readDockerConfig, type Endpoint } from './endpoint';

const SETTINGS = {
  httpProxy: 'http_proxy',
  httpsProxy: 'https_proxy',
  ftpProxy: 'ftp_proxy',
  allProxy: 'all_proxy',
  noProxy: 'no_proxy',
};

/**
 * Returns the proxy build arguments for this engine. The engine's own entry in `proxies` replaces
 * the whole `default` entry. Docker keeps arguments of these names out of the image and its
 * history.
 */
export function proxyArguments({ url, configFolder }: Endpoint): Record<string, string> {
  const { proxies } = readDockerConfig(configFolder);
  const chosen = proxies?.[url] ?? proxies?.default ?? {};
  return Object.fromEntries(
    Object.entries(SETTINGS).flatMap(([setting, name]) => {
      const value = chosen[setting];
      return value ? [name, name.toUpperCase()].map((each) => [each, value]) : [];
    }),
  );
}

/** A proxy's address may hold a password, and a failing program may print that address. */
export function hideProxies(text: string, buildArguments: Record<string, string>): string {
  return Object.entries(buildArguments)
    .filter(([name]) => name.toLowerCase() !== SETTINGS.noProxy)
    .map(([, proxy]) => proxy)
    .sort((a, b) => b.length - a.length)
    .reduce((rest, proxy) => rest.replaceAll(proxy, '[proxy]'), text)
    .replace(/(?<=:\/\/)[^\s/]+@/g, '');
}
