import { inspectAll } from '../engine/containers';
import { isHostName } from '../model/addresses';
import { unique } from '../model/collections';
import { PortsideError, UnknownNameError } from '../model/errors';
import {
  composeService,
  hasDns,
  isActive,
  isRunning,
  whyUnstoppable,
  type ContainerDetails,
} from '../model/inventory';
import { nearTarget, type Match } from '../model/lookup';
import type { Attachment, Session } from '../model/session';
import type { Declaration } from '../model/spec';
import { parseTarget, type Target } from '../model/targets';
import { quote, some } from '../model/text';
import { canPublish } from '../sidecar/attachments';
import type { SubjectFacts } from '../sidecar/facts';
import type { Context } from './context';
import type { World } from './observe';
import { NO_SOCKETS, readSockets, requireNetwork } from './targets';

function refuseUnstoppable(replicas: ContainerDetails[], name: string): void {
  for (const replica of replicas.filter(isActive)) {
    const reason = whyUnstoppable(replica);
    if (!reason) continue;
    throw new PortsideError(
      `an alias must stop ${replica.name}, and that would destroy it (${reason})`,
      `Use \`portside redirect ${name} PORTS\`, which leaves it running.`,
    );
  }
}

function replicaAttachments(replicas: ContainerDetails[], world: World): Attachment[] {
  return world.networks.filter(hasDns).flatMap(({ name: network }) => {
    const names = replicas.flatMap(({ dnsNames }) => dnsNames[network] ?? []);
    const aliases = unique(names.filter(isHostName)).sort();
    return aliases.length > 0 ? [{ network: requireNetwork(world, network).name, aliases }] : [];
  });
}

/** The Compose project that a service which is not created yet most likely belongs to. */
function likelyProject(world: World, target: Target, set: string | null): string {
  const projects = unique(world.networks.flatMap(({ project }) => project ?? []));
  const here = world.containers.find(
    ({ labels }) => labels['com.docker.compose.project.working_dir'] === process.cwd(),
  );
  const named = target.type === 'service' ? target.project : undefined;
  const guesses = named
    ? [named]
    : [set, here && composeService(here)?.project, projects.length === 1 ? projects[0] : null];
  const project = projects.find(
    (name) => name === guesses.find((guess) => guess && projects.includes(guess)),
  );
  if (project) return project;
  const choices = world.networks.filter(hasDns).map(({ name }) => name);
  throw new UnknownNameError(
    `there is no container or service named ${quote(target.name)}, so its network is not known`,
    nearTarget(world.containers, target),
    `Give one with --network${choices.length > 0 ? `: ${some(choices)}` : ''}.`,
  );
}

/** The containers that an alias stands in for, and the names that it takes on each network. */
export async function aliasSubject(
  context: Context,
  declaration: Declaration,
  world: World,
  match?: Match,
  current?: Session,
): Promise<SubjectFacts> {
  const { spec, set } = declaration;
  const target = parseTarget(spec.target ?? '');
  const given = spec.network ? requireNetwork(world, spec.network) : undefined;
  const found = await inspectAll(context.engine, match?.containers ?? []);
  // A container elsewhere that happens to have the name is not in the way of a new name.
  const isMeant = !given || found.some(({ networks }) => given.name in networks);
  const replicas = isMeant ? found : [];
  refuseUnstoppable(replicas, target.name);

  let attachments = replicaAttachments(replicas, world);
  let reference = isMeant ? (match?.reference ?? null) : null;
  if (replicas[0] && attachments.length === 0 && !current) {
    throw new PortsideError(
      `${replicas[0].name} is not on a user-defined network, and the default bridge has no DNS`,
      `Use \`portside redirect ${target.name} PORTS\`, which works by address.`,
    );
  }
  if (replicas.length === 0) {
    const declared = match && parseTarget(match.reference);
    const project = given
      ? given.project
      : current
        ? undefined
        : likelyProject(world, declared ?? target, set);
    const networks = given
      ? [given]
      : world.networks.filter((network) => project && network.project === project);
    attachments = networks.map(({ name }) => ({ network: name, aliases: [target.name] }));
    reference = current?.subject ?? (project ? `service/${project}/${target.name}` : null);
  }
  // Callers may still use the names that the service had when the session began.
  const kept = (current?.attachments ?? []).filter(({ aliases }) => aliases.length > 0);
  for (const { network } of kept) requireNetwork(world, network);
  attachments = [
    ...kept,
    ...attachments.filter(({ network }) => !kept.some((old) => old.network === network)),
  ];
  // Ports are published through the first network, which not every one can do.
  const cannotPublish = ({ network }: Attachment): number =>
    Number(!canPublish(requireNetwork(world, network)));
  attachments.sort((a, b) => cannotPublish(a) - cannotPublish(b));

  const listening = current && spec.ports ? undefined : replicas.find(isRunning);
  const sockets = listening
    ? await readSockets(context, listening, spec.ports ? [] : 'all')
    : NO_SOCKETS;
  return { subject: { reference, replicas, sockets }, aliasAttachments: attachments };
}
