// Who the callers of `from` are, and which addresses they have at present.
import { PortsideError } from '../../model/errors';
import type { Callers } from '../../model/fault';
import {
  hasNamespace,
  isOneOff,
  namespaceOf,
  serviceOf,
  type Container,
} from '../../model/inventory';
import { containersOf, lookUp, parseTarget, searchFor, unknownTarget } from '../../model/names';
import { shortName } from '../../model/references';
import type { Listing } from '../../model/snapshot';
import type { Declaration } from '../../model/spec';
import { digest, unique, uniqueBy } from '../../util/collections';
import type { ResolvedSpec } from '../kind';
import { sidecarsCallingAs } from './stand-ins';

/** A caller's containers. A service's include those of `docker compose run`. */
export function containersCalling(reference: string, { containers }: Listing): Container[] {
  const [type, project = '', service = ''] = reference.split('/');
  const oneOffs = containers.filter(
    (each) => type === 'service' && isOneOff(each) && serviceOf(each, project) === service,
  );
  return [...containersOf(containers, reference), ...oneOffs];
}

/** The callers' endpoints on the networks of `hosts`, which are the containers that the fault is in. */
export function endpointsOf(
  references: string[],
  hosts: Container[],
  listing: Listing,
): Callers['endpoints'] {
  const ownerOf = (container: Container): Container => namespaceOf(container, listing.containers);
  const networks = unique(hosts.flatMap((host) => Object.keys(ownerOf(host).networks)));
  const endpoints = references
    .flatMap((each) => [...containersCalling(each, listing), ...sidecarsCallingAs(each, listing)])
    .filter(hasNamespace)
    .map(ownerOf)
    .flatMap((owner) =>
      networks.map((network) => ({
        id: digest([owner.id, network, owner.endpointIds[network]]),
        addresses: owner.networks[network] ?? [],
      })),
    )
    .filter(({ addresses }) => addresses.length > 0);
  return uniqueBy(endpoints, ({ id }) => id).sort((a, b) => (a.id < b.id ? -1 : 1));
}

function findCaller(text: string, asked: Declaration, { containers, sessions }: Listing): string {
  const name = parseTarget(text);
  const match = lookUp(containers, name, searchFor(containers, asked));
  // Under `run`, a service may have no container at all.
  const standIn = sessions.find(
    ({ target }) => target && [target, shortName(target)].includes(text),
  );
  const reference = match?.reference ?? standIn?.target;
  if (!reference) throw unknownTarget(containers, name);
  if (match?.containers.some((each) => namespaceOf(each, containers).networkMode === 'host')) {
    throw new PortsideError(
      `${name.name} is on the host's network, so its calls look like those of any program there`,
      'Leave it out, to hit all callers.',
    );
  }
  return reference;
}

export function requireCallers(asked: Declaration, listing: Listing): void {
  for (const text of asked.spec.from ?? []) findCaller(text, asked, listing);
}

/** A fault stays with the callers that it first found, also while one of them is gone. */
export function findCallers(resolved: ResolvedSpec): Callers | undefined {
  const { spec, earlier, target, snapshot } = resolved;
  if (!spec.from) return undefined;
  const isUnchanged = digest(earlier?.spec.from ?? []) === digest(spec.from);
  const references =
    (isUnchanged ? earlier?.callers?.references : undefined) ??
    spec.from.map((text) => findCaller(text, resolved, snapshot));
  return { references, endpoints: endpointsOf(references, target.diverted, snapshot) };
}
