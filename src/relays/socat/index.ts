import { messageWithHint } from '../../model/errors';
import { outgoingProtocol, requestedPorts, type Spec, type SpecRule } from '../../model/spec';
import { quote, shellWord } from '../../util/text';
import { mayCallContainer } from '../ends';
import resolve from '../names/resolve.sh?raw';
import type { RelayJob, Relay } from '../relay';
import address from './address.sh?raw';
import { farRelay, nearRelays } from './commands';
import { CONNECT_ENVIRONMENT, INSTALL_CONNECT } from './connect';
import guard from './guard.sh?raw';
import { parseSocatOption } from './options';
import script from './relay.sh?raw';

function describe([flags = '', listen = '', to = '']: string[]): string {
  const command = `socat ${flags} ${shellWord(listen)} ${shellWord(to)}`;
  return to.includes(':@:') ? `${command} (@ is the address that listens)` : command;
}

function rules(spec: Spec): SpecRule[] {
  const isUdp = requestedPorts(spec)?.every(({ protocol }) => protocol === 'udp');
  return (spec.socat_opts ?? []).map((option) => {
    try {
      return [
        'socat_opts',
        parseSocatOption(option).tcpOnly && isUdp,
        `the socat option ${quote(option)} needs TCP`,
      ];
    } catch (error) {
      return ['socat_opts', true, messageWithHint(error)];
    }
  });
}

function directives(job: RelayJob): string[][] {
  const { end, routes } = job;
  const needsGuard = routes.some(
    (route) =>
      (end === 'far' || !route.far) &&
      outgoingProtocol(job.session.spec, route).protocol === 'tcp' &&
      mayCallContainer(route),
  );
  return [
    ...routes.flatMap((route) => (end === 'far' ? [farRelay(job, route)] : nearRelays(job, route))),
    ...(needsGuard ? [['guard']] : []),
  ];
}

/** The relay that can serve every port. socat starts a process for each connection or datagram. */
export const socat: Relay = {
  name: 'socat',
  mechanism: 'streams',
  needs: { socat: 'socat' },
  script: [INSTALL_CONNECT, address, resolve, guard, script].join('\n'),
  environment: CONNECT_ENVIRONMENT,
  verbs: {
    relay: { values: 3, describe },
    call: { values: 5, describe },
    guard: { values: 0, describe: () => '' },
  },
  drawback: {
    tcp: 'each port and each connection takes a process',
    udp: 'each datagram starts a process and leaves from a new source port',
  },
  rules,
  choosePath: (finder) => finder.find({ avoidsPublishing: finder.hasManyHostPorts }),
  directives,
};
