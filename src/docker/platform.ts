import { networkInterfaces } from 'node:os';
import type { Platform } from '../model/inventory';
import { digest } from '../util/collections';
import { cached, type Engine } from './client';

export interface EngineInfo {
  ID?: string;
  ServerVersion?: string;
  OperatingSystem?: string;
  OSType?: string;
  KernelVersion?: string;
  Name?: string;
  DockerRootDir?: string;
  SecurityOptions?: string[] | null;
  Swarm?: { LocalNodeState?: string };
  /** Only Podman reports this. */
  BuildahVersion?: string;
}

export const USUAL_ROOTLESS_GATEWAY = '10.0.2.2';

export function describePlatform(
  info: EngineInfo,
  remoteHost: string | null,
  system: string,
): Platform {
  const hasOption = (name: string): boolean =>
    info.SecurityOptions?.some((option) => option.includes(`name=${name}`)) ?? false;
  const isRootless = hasOption('rootless');
  const isLima = /^(colima|lima-)/.test(info.Name ?? '');
  // Under userns-remap, the engine names its data folder after the uid and gid of the remapped
  // root.
  const [, uid = 0, gid = 0] =
    (hasOption('userns') && /\/(\d+)\.(\d+)$/.exec(info.DockerRootDir ?? '')) || [];
  const isInVm =
    /Docker Desktop|OrbStack|Rancher Desktop/.test(info.OperatingSystem ?? '') ||
    isLima ||
    (system !== 'linux' && !remoteHost);
  const always = {
    // Podman makes a new ID for each answer, and engines of Docker 20 on one host share theirs.
    identity: digest([info.BuildahVersion ? '' : info.ID, info.Name, info.DockerRootDir]),
    remoteHost,
    majorVersion: parseInt(info.ServerVersion ?? '', 10),
    inSwarm: info.Swarm?.LocalNodeState === 'active',
    isPodman: Boolean(info.BuildahVersion),
    isInVm,
    hasOneLoopback: system === 'darwin',
    remapsUsers: hasOption('userns'),
    rootIds: { uid: Number(uid), gid: Number(gid) },
    udpAdvice: isLima
      ? "By default Colima forwards no UDP, so a UDP port is open in its VM only. Lima's gRPC port forwarder carries UDP, and its SSH forwarder does not."
      : undefined,
  };
  if (always.isPodman && (isInVm || isRootless)) {
    const hostAdvice = 'Rootless Podman may not reach a process that listens on 127.0.0.1 only.';
    return { ...always, hostGateway: 'host.containers.internal', hostAdvice };
  }
  if (isInVm) return { ...always, hostGateway: 'host.docker.internal' };
  if (isRootless) {
    const hostAdvice =
      'A rootless engine reaches the host only if it runs with DOCKERD_ROOTLESS_ROOTLESSKIT_DISABLE_HOST_LOOPBACK=false.';
    return { ...always, hostGateway: USUAL_ROOTLESS_GATEWAY, hostAdvice };
  }
  const onWsl = /microsoft/i.test(info.KernelVersion ?? '')
    ? '`host` is this WSL distribution. To reach a Windows process, set networkingMode=mirrored in .wslconfig.'
    : undefined;
  const hostAdvice = remoteHost ? `\`host\` is ${remoteHost}, where the engine runs.` : onWsl;
  return { ...always, hostGateway: null, hostAdvice };
}

export function readInfo({ docker }: Engine): Promise<EngineInfo> {
  return docker.info() as Promise<EngineInfo>;
}

export function readPlatform(engine: Engine): Promise<Platform> {
  return cached(engine, 'platform', async () =>
    describePlatform(await readInfo(engine), engine.remoteHost, process.platform),
  );
}

/** The addresses of the engine's host, as far as this machine can tell. */
export function hostAddresses({ remoteHost }: Engine): string[] {
  if (remoteHost) return [remoteHost];
  return Object.values(networkInterfaces()).flatMap(
    (all) => all?.map(({ address }) => address) ?? [],
  );
}
