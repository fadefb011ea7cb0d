// A fault takes no traffic away. It works on a port's packets, or else on its requests, as rules of the splitter.
import { version } from '../../package.json';
import type { ResolvedSpec } from '../kinds/kind';
import { PortsideError } from '../model/errors';
import { describeFilter, MAX_FILTER_BYTES } from '../model/filter';
import { LABEL_FORMAT, managedField } from '../model/labels';
import { insideRole } from '../model/roles';
import { fullName, hasStarted, type Session } from '../model/session';
import { requestedPorts, type Spec, type SpecRule } from '../model/spec';
import { MAX_FILTERED_PORTS } from './filter/rules';
import { splittersFor, whySplitterIsGone } from './filter/splitter';
import type { Intake } from './intake';

const TOO_MANY_PORTS = `a fault of requests takes at most ${MAX_FILTERED_PORTS} ports`;

function requestRules(spec: Spec): SpecRule[] {
  const ports = requestedPorts(spec) ?? [];
  const size = new TextEncoder().encode(describeFilter(spec)).length;
  return [
    [
      spec.header ? 'header' : 'path',
      size > MAX_FILTER_BYTES,
      `the headers and paths may have at most ${MAX_FILTER_BYTES} bytes`,
    ],
    [
      'ports',
      ports.some(({ protocol, family }) => protocol !== 'tcp' || family),
      'this fault reads HTTP, so its ports must be TCP, of both IP families',
    ],
    ['ports', ports.length > MAX_FILTERED_PORTS, TOO_MANY_PORTS],
  ];
}

/** The splitter passes a request on to a redirect of the same port, which must know it for a caller's. */
function refuse({ target, others, current }: ResolvedSpec, { routes }: Session): void {
  if (routes.length > MAX_FILTERED_PORTS) {
    throw new PortsideError(TOO_MANY_PORTS, 'Name the ports that speak HTTP.');
  }
  const roles = target.diverted.map(({ name }) => insideRole(name));
  for (const other of hasStarted(current) ? [] : others) {
    const inside = other.sidecars.filter(({ role }) => roles.includes(role));
    const hasPort = other.routes.some(({ listen }) => routes.some((own) => own.listen === listen));
    if (inside.length === 0 || !hasPort) continue;
    const name = fullName(other);
    if (inside.some(({ container }) => managedField(container, 'release') !== version)) {
      const hint = `Stop it with \`portside stop ${name}\`, and start it again.`;
      throw new PortsideError(`${name} has this port, and is of another release`, hint, 'CONFLICT');
    }
    if (other.spec.allow) {
      const fault = `${name} allows only some callers, whose addresses this fault would hide`;
      throw new PortsideError(fault, 'Use a fault of packets, such as --down.', 'CONFLICT');
    }
  }
}

// An earlier release knows no kind `fault`, so it leaves these sidecars alone whatever their format.

export const packetFault: Intake = {
  name: 'packet-fault',
  sharesPorts: false,
  labelFormat: LABEL_FORMAT,
  programs: [],
};

export const requestFault: Intake = {
  name: 'request-fault',
  sharesPorts: true,
  labelFormat: LABEL_FORMAT,
  programs: [],
  rules: requestRules,
  refuse,
  splitters: splittersFor,
  whyBroken: whySplitterIsGone,
};
