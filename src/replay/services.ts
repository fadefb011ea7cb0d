// Which service of the project a recorded request was for, and where its callers reach it now. This is pure.
import { isLoopback, isWildcard } from '../model/addresses';
import { composeService, isRunning, namespaceOf, type Container } from '../model/inventory';
import type { HostPort } from '../model/ports';
import { shortName } from '../model/references';
import { runningSidecars } from '../model/session';
import { detailsOf, type Listing } from '../model/snapshot';
import { takesName } from '../routing/stand-ins';
import { isFarEnd } from '../sidecar/layout';
import { namesOf, unique } from '../util/collections';

export interface ServicePort {
  service: string;
  port: number;
}

export interface Location {
  network: string;
  address: string;
}

export class Services {
  private readonly members: Container[];

  /** The listing must have the details of the project's containers. */
  constructor(
    private readonly listing: Listing,
    readonly project: string,
  ) {
    this.members = listing.containers.filter((each) => composeService(each)?.project === project);
  }

  private standIns(): { name: string; containers: Container[] }[] {
    const { sessions, networks } = this.listing;
    const own = networks.filter(({ project }) => project === this.project).map(({ name }) => name);
    return sessions.filter(takesName).flatMap((session) => {
      const isOwn =
        session.target?.startsWith(`service/${this.project}/`) ??
        session.attachments.some(({ network }) => own.includes(network));
      const nearEnds = runningSidecars([session]).filter((sidecar) => !isFarEnd(sidecar));
      const name = shortName(session.target ?? session.spec.target ?? '');
      return isOwn ? { name, containers: nearEnds.map(({ container }) => container) } : [];
    });
  }

  get names(): string[] {
    const services = this.members.flatMap((each) => composeService(each)?.name ?? []);
    return unique([...services, ...namesOf(this.standIns())]);
  }

  /** The service that has this name, or whose container or network alias has it. */
  named(name: string): string | undefined {
    const wanted = name.toLowerCase();
    const service = this.names.find((each) => each.toLowerCase() === wanted);
    const container = detailsOf(this.listing, this.members).find(({ name: own, dnsNames }) =>
      [own, ...Object.values(dnsNames).flat()].some((each) => each.toLowerCase() === wanted),
    );
    return service ?? (container && composeService(container)?.name);
  }

  /** The service that a URL leads to: by its name, or by a port that it publishes on this machine. */
  ofUrl({ hostname, port, protocol }: URL): ServicePort | undefined {
    const number = Number(port || (protocol === 'https:' ? 443 : 80));
    const isLocal =
      /(?:^|\.)localhost$|^\[::1\]$|^0\.0\.0\.0$/.test(hostname) ||
      (/^[\d.]+$/.test(hostname) && isLoopback(hostname));
    if (!isLocal) {
      const service = this.named(hostname);
      return service === undefined ? undefined : { service, port: number };
    }
    const published = this.members.flatMap((container) =>
      container.published
        .filter((each) => each.port === number && each.protocol === 'tcp')
        .map((each) => ({
          service: composeService(container)?.name ?? '',
          port: each.containerPort,
        })),
    );
    const ofSessions = this.listing.sessions.flatMap(
      ({ target, destination, takenPorts, routes }) => [
        ...takenPorts
          .filter((each) => each.port === number)
          .map((each) => [target, each.containerPort] as const),
        ...routes
          .filter(({ listen }) => !target && listen === number)
          .map(({ to }) => [destination, to] as const),
      ],
    );
    const [reference, to = 0] =
      ofSessions.find(([each]) => each?.startsWith(`service/${this.project}/`)) ?? [];
    return published[0] ?? (reference ? { service: shortName(reference), port: to } : undefined);
  }

  /** The port of this machine that Docker publishes for a service's port, if there is one. */
  publishedAt(service: string, port: number): HostPort | undefined {
    const found = this.members
      .filter((each) => composeService(each)?.name === service)
      .flatMap(({ published }) => published)
      .find(({ containerPort, protocol }) => containerPort === port && protocol === 'tcp');
    return found && (isWildcard(found.address) ? { ...found, address: '127.0.0.1' } : found);
  }

  /** The TCP ports that a service's image or Compose file declares. */
  declaredPorts(service: string): number[] {
    const [first] = detailsOf(this.listing, this.members).filter(
      (each) => composeService(each)?.name === service,
    );
    return (
      first?.declaredPorts.flatMap(({ protocol, port }) => (protocol === 'tcp' ? port : [])) ?? []
    );
  }

  /** Where the service's callers reach it, or its stand-in. Undefined if it does not run on a network that can be joined. */
  locate(service: string): Location | undefined {
    const { containers, networks } = this.listing;
    const standIns = this.standIns().flatMap((each) =>
      each.name === service ? each.containers : [],
    );
    const replicas = this.members.filter(
      (each) => isRunning(each) && composeService(each)?.name === service,
    );
    const joinable = networks.filter((each) => each.joinable && !each.isolating);
    return [...standIns, ...replicas.map((each) => namespaceOf(each, containers))].flatMap(
      (container) =>
        joinable.flatMap(
          ({ name }) =>
            container.networks[name]?.map((address) => ({ network: name, address })) ?? [],
        ),
    )[0];
  }
}
