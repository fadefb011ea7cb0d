import { groupBy } from '../model/collections';
import { bindAddress, type PortRequest } from '../model/ports';
import type { Link, Session, SessionRecord } from '../model/session';
import {
  fingerprint,
  listensOnHost,
  requestedPorts,
  sessionId,
  type Declaration,
} from '../model/spec';
import { chooseAttachments } from './attachments';
import { refuseConflicts } from './conflicts';
import type { Facts, Lessons, Wiring } from './facts';
import { allocateHostPorts, holders } from './host-ports';
import { withInnerPorts } from './inner-ports';
import { notesOn } from './notes';
import { chooseRoute, type Route } from './relay';
import type { Routing } from './route';
import { discoverPorts } from './served-ports';
import { NO_TAKEOVER, takeOver } from './takeover';

type Routed = PortRequest & Route & { address: string };

export function bareRecord({ source, set, name, spec, secretsDigest }: Declaration): SessionRecord {
  const found = {
    subject: null,
    destination: null,
    certificate: null,
    attachments: [],
    takenPorts: [],
    stopped: [],
  };
  return { id: sessionId({ source, set, name }), source, set, name, spec, secretsDigest, ...found };
}

function routeAll(routing: Routing, requests: PortRequest[], before: Link[]): Routed[] {
  const keyOf = ({ protocol, to }: PortRequest, address: string): string =>
    `${protocol} ${to} ${address}`;
  const earlier = groupBy(before, (link) => keyOf(link, link.address));
  return requests.map((port) => {
    const address = listensOnHost(routing.spec) ? bindAddress(port) : '0.0.0.0';
    return {
      ...port,
      address,
      ...chooseRoute(routing, port, earlier.get(keyOf(port, address))?.[0]),
    };
  });
}

function toLink(
  { protocol, family, address, to, relay, near, far, via }: Routed,
  listen: number,
): Omit<Link, 'inner'> {
  return { protocol, family, address, listen, to, relay, near, far, via };
}

/** Decides everything about a session. `current` is what runs under its name now. */
export function wire(
  declaration: Declaration,
  facts: Facts,
  lessons: Lessons,
  current?: Session,
): Wiring {
  const { spec } = declaration;
  const subject = facts.subject?.reference ?? null;
  const isAlias = spec.kind === 'alias';
  // Routes carry over from the same spec, and what was taken from a subject while that stays.
  const same = current && fingerprint(current) === fingerprint(declaration) ? current : undefined;
  const sameSubject =
    current?.spec.kind === spec.kind && current.subject === subject ? current : undefined;
  const seed = parseInt(sessionId(declaration), 16);

  const discovered = (isAlias && !current?.spec.ports ? sameSubject : same)?.links ?? [];
  const requests = requestedPorts(spec) ?? discoverPorts(spec, facts, discovered);
  const holderOf = holders(spec, facts, lessons);
  const before = current && listensOnHost(current.spec) ? current.links : [];
  const hostPorts = listensOnHost(spec)
    ? allocateHostPorts(requests, { spec, holderOf, before, seed })
    : [];

  const attachments = chooseAttachments(spec, facts, current?.attachments ?? []);
  const routing = { spec, facts, attachments, noNft: lessons.noNft, portCount: requests.length };
  const routed = routeAll(routing, requests, same?.links ?? []);
  const placed = routed.map((port, index) => toLink(port, hostPorts[index] ?? Number(port.listen)));
  const links = withInnerPorts(placed, facts, seed, sameSubject?.links ?? []);

  const { notes, ...taken } = isAlias ? takeOver(facts, links, holderOf, sameSubject) : NO_TAKEOVER;
  const joinsNetworks = spec.ports === 'auto' || links.some(({ near }) => near === 'network');
  const record: SessionRecord = {
    ...bareRecord(same ?? declaration),
    ...taken,
    subject,
    destination: 'reference' in facts.end ? (facts.end.reference ?? null) : null,
    attachments: joinsNetworks ? attachments : [],
  };
  refuseConflicts({ ...record, links }, facts);
  return { record, links, notes: [...notes, ...notesOn(spec, facts, routed, !same?.links.length)] };
}
