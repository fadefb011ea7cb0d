import type Docker from 'dockerode';
import { normalCidr } from '../model/addresses';
import type { Network, Subnet, SwarmService } from '../model/inventory';
import { type Attachment } from '../model/inventory';
import { isDockerName } from '../model/references';
import { ignoreStatus, type Engine } from './client';

const BRIDGE = 'com.docker.network.bridge.';

type Listed = Partial<Docker.NetworkInspectInfo> & {
  Name: string;
  Id: string;
  EnableIPv4?: boolean;
};

interface ListedService {
  Spec: {
    Name: string;
    Labels?: Record<string, string>;
    TaskTemplate: { Networks?: { Target: string }[] };
  };
  ServiceStatus?: { RunningTasks: number };
}

/** The engine lists no gateway for a subnet that was given without one. It is then the first address that the engine hands out. */
export function subnetOf(
  config: Partial<Record<'Subnet' | 'IPRange' | 'Gateway', string>>,
): Subnet | undefined {
  const cidr = normalCidr(config.Subnet ?? '');
  if (!cidr) return undefined;
  const addressIn = (text: string): string => text.replace(/\/.*/, '');
  if (config.Gateway) return { cidr, gateway: addressIn(config.Gateway) };
  const first = addressIn(normalCidr(config.IPRange ?? '') ?? cidr);
  if (first !== addressIn(cidr)) return { cidr, gateway: first };
  const radix = first.includes(':') ? 16 : 10;
  const next = (last: string): string => (parseInt(last || '0', radix) + 1).toString(radix);
  return { cidr, gateway: first.replace(/[\da-f]{0,4}$/, next) };
}

export async function listNetworks({ docker }: Engine): Promise<Network[]> {
  const listed: Listed[] = await docker.listNetworks();
  return listed
    .map((network) => ({
      name: network.Name,
      driver: network.Driver ?? '',
      internal: network.Internal ?? false,
      ipv4: network.EnableIPv4 ?? true,
      ipv6: network.EnableIPv6 ?? false,
      joinable: network.Scope !== 'swarm' || network.Attachable === true,
      gateways: network.IPAM?.Config?.flatMap(({ Gateway }) => Gateway ?? []) ?? [],
      subnets: network.IPAM?.Config?.flatMap((config) => subnetOf(config) ?? []) ?? [],
      isolating: /^(0|f|false)$/i.test(network.Options?.[`${BRIDGE}enable_icc`] ?? ''),
      routed: (network.EnableIPv6 ? [4, 6] : [4]).some(
        (family) => (network.Options?.[`${BRIDGE}gateway_mode_ipv${family}`] ?? 'nat') !== 'nat',
      ),
      project: [network.Labels?.['com.docker.compose.project']].find(isDockerName),
    }))
    .sort((a, b) => (a.name < b.name ? -1 : 1));
}

/** Lists the Swarm services. Returns undefined unless the engine is a Swarm manager. */
export async function listSwarmServices({ docker }: Engine): Promise<SwarmService[] | undefined> {
  const listed = await ignoreStatus([404, 500, 501, 503], docker.listServices({ status: true }));
  if (!listed) return undefined;
  const networks = await docker.listNetworks();
  return (listed as ListedService[]).map(({ Spec: spec, ServiceStatus: status }) => ({
    name: spec.Name,
    stack: spec.Labels?.['com.docker.stack.namespace'],
    networks: networks
      .filter(({ Id }) => spec.TaskTemplate.Networks?.some(({ Target }) => Target === Id))
      .map(({ Name }) => Name),
    runningTasks: status?.RunningTasks ?? 0,
  }));
}

export function endpointOf({ aliases, mac }: Attachment): Docker.EndpointSettings {
  return { Aliases: aliases, MacAddress: mac };
}

export async function joinNetwork(
  { docker }: Engine,
  id: string,
  attachment: Attachment,
  fixedAddress?: string,
): Promise<void> {
  const network = docker.getNetwork(attachment.network);
  const fixed = fixedAddress ? { IPAMConfig: { IPv4Address: fixedAddress } } : {};
  await network.connect({ Container: id, EndpointConfig: { ...endpointOf(attachment), ...fixed } });
}
