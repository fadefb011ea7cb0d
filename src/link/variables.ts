import type { Engine } from '../docker/client';
import { inspectContainer, listUserContainers } from '../docker/containers';
import { NotUpError } from '../model/errors';
import { isRunning, type ContainerDetails, type Platform } from '../model/inventory';
import { requireTarget } from '../model/names';
import { environmentOf, type Variable } from '../model/variables';

/** Returns a running replica of the target, or else a stopped one, since an alias may have stopped them all. */
export async function findReplica(engine: Engine, target: string): Promise<ContainerDetails> {
  const { containers } = requireTarget(await listUserContainers(engine), target);
  const details = await inspectContainer(
    engine,
    (containers.find(isRunning) ?? containers[0])?.id ?? '',
  );
  if (!details) throw new NotUpError(`${target} was removed`);
  return details;
}

/** What `docker run --link TARGET:ALIAS` would set in a container named `consumer`. */
export function linkVariables(
  container: ContainerDetails,
  alias: string,
  consumer: string,
  { majorVersion }: Platform,
): Variable[] {
  const [address] = container.networks.bridge ?? Object.values(container.networks).flat();
  if (!address) {
    throw new NotUpError(
      `${container.name} has no address to link to`,
      'Start it, on a bridge network.',
    );
  }
  const prefix = alias.toUpperCase().replaceAll('-', '_');
  // Docker takes the lowest port as the main one, and three consecutive ports as a range. From Docker 28
  // on, TCP ports sort first, and two consecutive ports make a range.
  const isLater = majorVersion >= 28;
  const ports = [...container.declaredPorts].sort((a, b) => {
    const byProtocol = a.protocol.localeCompare(b.protocol);
    return (isLater && byProtocol) || a.port - b.port || byProtocol;
  });
  const url = (protocol: string, port: number): string => `${protocol}://${address}:${port}`;
  const isDeclared = (protocol: string, port: number): boolean =>
    ports.some((p) => p.protocol === protocol && p.port === port);

  const variables = ports.flatMap(({ port, protocol }): Variable[] => {
    const name = `${prefix}_PORT_${port}_${protocol.toUpperCase()}`;
    let end = port;
    if (!isDeclared(protocol, port - 1)) while (isDeclared(protocol, end + 1)) end++;
    const range = {
      _START: url(protocol, port),
      _PORT_START: port,
      _END: url(protocol, end),
      _PORT_END: end,
    };
    const parts = {
      '': url(protocol, port),
      _ADDR: address,
      _PORT: port,
      _PROTO: protocol,
      ...(end > port + (isLater ? 0 : 1) && range),
    };
    return Object.entries(parts).map(([suffix, value]) => [name + suffix, String(value)]);
  });
  const inherited = environmentOf(container).filter(([name]) => name !== 'HOME' && name !== 'PATH');
  return [
    ...ports
      .slice(0, 1)
      .map(({ port, protocol }): Variable => [`${prefix}_PORT`, url(protocol, port)]),
    ...variables,
    [`${prefix}_NAME`, `/${consumer}/${alias}`],
    ...inherited.map(([name, value]): Variable => [`${prefix}_ENV_${name}`, value]),
  ];
}
