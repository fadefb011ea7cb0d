// Who is behind each address of the engine, as far as a project's trace is concerned. This is pure.
import { listensOnHost } from '../kinds';
import { isWildcard } from '../model/addresses';
import { namespaceOwner, serviceOf, type Container, type Network } from '../model/inventory';
import { isShared } from '../model/labels';
import { containersOf } from '../model/names';
import { shortName } from '../model/references';
import { hostPortsOf, routeKey, type Route, type Session, type Sidecar } from '../model/session';
import type { Listing } from '../model/snapshot';
import { sharedNameOf } from '../relays';
import { takesName } from '../routing/stand-ins';
import { isFarEnd } from '../sidecar/layout';
import type { Party } from './call';
import type { Entrance } from './entrances';

export const HOST: Party = { name: 'host', isService: false };

/** What an address stands for. */
export interface Owner {
  container: Container;
  /** Who makes the calls that come from the address. */
  caller: Party;
  /** Who takes the calls that go to it. Undefined for a sidecar that only passes them on, where they are seen. */
  server?: Party;
  /** Whether a call from the address to one outside the project only passes on a call that was seen already. */
  passesOn: (port: number) => boolean;
}

const standIn = (name: string): Party => ({ name, isService: true });
const addressesOf = ({ networks }: Container): string[] => Object.values(networks).flat();

/** The networks on which the project's containers call each other. */
export function networksOf({ containers, networks }: Listing, project: string): Network[] {
  const members = containers.filter((each) => serviceOf(each, project));
  const joined = new Set(members.flatMap((each) => Object.keys(each.networks)));
  return networks.filter((network) => network.project === project || joined.has(network.name));
}

export class Parties {
  private readonly networks: Set<string>;

  constructor(
    private readonly listing: Listing,
    private readonly project: string,
  ) {
    this.networks = new Set(networksOf(listing, project).map(({ name }) => name));
  }

  /** The project's service that a stored reference means. Its containers may be gone. */
  private serviceNamed(reference: string | null | undefined): string | undefined {
    if (reference?.startsWith(`service/${this.project}/`)) return shortName(reference);
    const [container] = containersOf(this.listing.containers, reference ?? null);
    return container && serviceOf(container, this.project);
  }

  /** Who calls through a session that listens on the host: the service that `run` is, or else the host. */
  private userOf({ spec: { neighbours } }: Session): Party {
    const service = neighbours?.project === this.project ? neighbours.service : undefined;
    return service ? standIn(service) : HOST;
  }

  private ownerOfSidecar(session: Session, { container }: Sidecar): Owner {
    if (listensOnHost(session.spec)) {
      return { container, caller: this.userOf(session), passesOn: () => false };
    }
    const isHere = session.attachments.some(({ network }) => this.networks.has(network));
    const service = this.serviceNamed(session.target);
    const name = service ?? shortName(session.target ?? session.spec.target ?? session.name);
    const party = { name, isService: service !== undefined || (isHere && takesName(session)) };
    return { container, caller: party, server: party, passesOn: () => true };
  }

  private ownerOfContainer(container: Container): Owner {
    const service = serviceOf(container, this.project);
    const party = service
      ? { name: service, instance: container.id, isService: true }
      : { name: container.name, isService: false };
    // A redirect with one sidecar makes its calls from the container's own address.
    const redirected = new Set(
      this.listing.sessions
        .filter(({ target }) => containersOf([container], target).length > 0)
        .flatMap(({ routes }) => routes.filter(({ near, far }) => near === 'inside' && !far))
        .map(({ to }) => to),
    );
    return { container, caller: party, server: party, passesOn: (port) => redirected.has(port) };
  }

  /** The owner of each address that a container has at present. */
  owners(): Map<string, Owner> {
    const { containers, sessions, managed } = this.listing;
    const owners = new Map<string, Owner>();
    const add = (owner: Owner, borrowed: string[] = []): void => {
      for (const address of [...addressesOf(owner.container), ...borrowed]) {
        owners.set(address, owner);
      }
    };
    for (const container of managed) add({ container, caller: HOST, passesOn: () => false });
    for (const container of containers) add(this.ownerOfContainer(container));
    for (const session of sessions) {
      const borrowed = (session.spec.borrowed ?? []).map(({ address }) => address);
      for (const sidecar of [...session.sidecars, ...(session.leaving ?? [])]) {
        const hasAddress = addressesOf(sidecar.container).length > 0;
        add(this.ownerOfSidecar(session, sidecar), hasAddress ? borrowed : []);
      }
    }
    return owners;
  }

  /** `near` is the container that listens. */
  private entrancesOf(session: Session, near: Container, route: Route): Entrance[] {
    const service = this.serviceNamed(session.destination);
    if (!service || route.far !== 'container' || route.protocol !== 'tcp') return [];
    const addresses =
      near.networkMode === 'host'
        ? hostPortsOf(route).map(({ address }) => (isWildcard(address) ? undefined : address))
        : addressesOf(near);
    // The sidecar that calls from within shares the network of one replica.
    const [instance] = session.sidecars.flatMap((each) =>
      each.routes.some((own) => routeKey(own) === routeKey(route))
        ? (namespaceOwner(each.container) ?? [])
        : [],
    );
    return addresses.map((address) => ({
      sessionId: session.id,
      address,
      port: route.inner,
      hostName: isShared(near) ? session.hostName : undefined,
      server: { name: service, instance, isService: true },
      serverPort: route.to,
    }));
  }

  /** The containers that listen for a session: its own, and any that it shares with others. */
  private nearEndsOf(session: Session): { container: Container; routes: Route[] }[] {
    const name = sharedNameOf(session);
    const shared = this.listing.managed.filter((each) => each.name === name);
    return [
      ...session.sidecars.filter((sidecar) => !isFarEnd(sidecar)),
      ...shared.map((container) => ({ container, routes: session.routes })),
    ];
  }

  entrances(): Entrance[] {
    // A session of neighbours calls over the networks, where its calls are seen.
    return this.listing.sessions
      .filter(({ spec }) => listensOnHost(spec) && !spec.neighbours)
      .flatMap((session) =>
        this.nearEndsOf(session).flatMap(({ container, routes }) =>
          routes.flatMap((route) => this.entrancesOf(session, container, route)),
        ),
      );
  }
}
