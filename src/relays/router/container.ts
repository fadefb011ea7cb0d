// The router: one HAProxy for each host port, which passes each request to the session that has its host name.
import type { ResolvedSpec } from '../../kinds/kind';
import { bracketed } from '../../model/addresses';
import { imageOf, type Definition } from '../../model/definition';
import { schemeOf } from '../../model/served';
import { hostPortsOf, type Route, type Session } from '../../model/session';
import { SHARED, sharedMount, type SharedContainer } from '../relay';
import downPage from './down.html?raw';
import config from './haproxy.cfg?raw';
import listScript from './list.sh?raw';
import names from './names.sh?raw';
import script from './router.sh?raw';

export const INSIDE_SOCKET = `unix@${SHARED}/inside.sock`;

/** With `strict-sni`, HAProxy starts without a certificate. */
const TLS = ' ssl crt-list /tmp/certificates strict-sni alpn h2,http/1.1';

/** Only a known name gets this far, so the page can show it as it is. */
const ERRORS = [502, 503].map(
  (status) =>
    `  http-error status ${status} content-type text/html lf-file /tmp/down.html hdr cache-control no-store`,
);

function definition({ snapshot }: ResolvedSpec, session: Session): Definition {
  const { spec } = session;
  const route = session.routes[0] as Route;
  const ports = hostPortsOf(route);
  // The host's own network needs no proxy, and opens no port to other containers.
  const isOnHost = !snapshot.platform.hostGateway;
  const addresses = isOnHost ? ports.map(({ address }) => bracketed(address)) : [''];
  const binds = [
    ...addresses.map((address) => `${address}:${route.listen}`),
    `${INSIDE_SOCKET} name inside accept-proxy`,
  ].map((bind) => `  bind ${bind}${spec.https ? TLS : ''}`);
  return {
    image: imageOf(session),
    place: { type: isOnHost ? 'host' : 'bridge' },
    script: `${names}\n${script}`,
    args: [],
    environment: {
      FOLDER: SHARED,
      SCHEME: schemeOf(spec),
      HAPROXY_CONFIG: config
        .replace('%binds%', binds.join('\n'))
        .replaceAll('%errors%', ERRORS.join('\n')),
      DOWN_PAGE: downPage,
      LIST_SCRIPT: listScript,
    },
    published: isOnHost ? [] : ports.map((port) => ({ ...port, containerPort: route.listen })),
    mounts: sharedMount(routerContainer.name(session) ?? ''),
    capabilities: isOnHost && route.listen < 1024 ? ['NET_BIND_SERVICE'] : [],
  };
}

export const routerContainer: SharedContainer = {
  what: 'router',
  name: ({ spec, routes: [route] }) => route && `portside-router-${schemeOf(spec)}-${route.listen}`,
  definition,
  // A host name has only letters, digits, dashes and dots.
  leaveScript: ({ hostName = '' }) => `${names}\nremove_name ${SHARED} ${hostName}`,
};
