import { withLock } from '../engine/locks';
import { readPlatform } from '../engine/platform';
import { NotUpError, PortsideError } from '../model/errors';
import { findTarget, shortName } from '../model/lookup';
import { fullName, type Session } from '../model/session';
import {
  declare,
  fingerprint,
  redeclare,
  requestedPorts,
  sessionId,
  type Declaration,
  type Secrets,
} from '../model/spec';
import { checkSpec } from '../model/spec-check';
import type { SessionSpec } from '../model/spec-schema';
import { parseDestination, parseTarget, toSessionName } from '../model/targets';
import { quote } from '../model/text';
import type { Context } from './context';
import { converge, type Outcome } from './converge';
import { findSession, observe, observeSession, remember, type World } from './observe';

/** Spells targets out, so that a name, an id and a prefix all lead to the same session. */
function pinTargets(spec: SessionSpec, { containers }: World): SessionSpec {
  const pin = (text: string): string =>
    findTarget(containers, parseTarget(text), { shortIds: true })?.reference ?? text;
  return {
    ...spec,
    ...(spec.target && spec.kind !== 'alias' && { target: pin(spec.target) }),
    ...(spec.to?.includes('/') && { to: pin(spec.to) }),
  };
}

function defaultName(spec: SessionSpec, attempt: number): string {
  const [port] = requestedPorts(spec) ?? [];
  const number = typeof port?.listen === 'number' ? port.listen : port?.to;
  const target = shortName(spec.target ?? '');
  const words = {
    expose: [target, number],
    alias: [target, 'alias'],
    redirect: [target, 'redirect', number],
    forward: ['forward', number],
    listen: ['listen', number],
  }[spec.kind];
  const [stem, ...rest] = [
    ...words,
    port?.protocol === 'udp' && 'udp',
    attempt > 1 && attempt,
  ].filter(Boolean);
  return toSessionName(String(stem), rest.map((word) => `-${String(word)}`).join(''));
}

/** Starts a session from flags, or mends the one that the same flags started before. */
export async function startSession(
  context: Context,
  given: SessionSpec,
  secrets: Secrets,
  { name, attached }: { name?: string; attached?: string } = {},
): Promise<Outcome> {
  const [world] = await Promise.all([observe(context.engine), readPlatform(context.engine)]);
  const spec = pinTargets(given, world);
  const named = (sessionName: string): Declaration => ({
    ...declare({ source: 'cli', set: null, name: sessionName }, spec, secrets),
    origin: { attached },
  });
  const wanted = fingerprint(named(''));
  const isSame = (session: Session): boolean =>
    session.source === 'cli' && fingerprint(session) === wanted;
  const twin = name ?? world.sessions.find(isSame)?.name;

  for (let attempt = 1; ; attempt++) {
    const declaration = named(attempt === 1 && twin ? twin : defaultName(spec, attempt));
    const id = sessionId(declaration);
    const outcome = await withLock(context, id, async () => {
      const current = await observeSession(context.engine, id);
      const holder =
        current ??
        world.sessions.find((other) => other.name === declaration.name && other.id !== id);
      if (!holder || isSame(holder))
        return converge(context, { declaration, world, current, mayWait: false });
      if (!name) {
        // It may be newer than our view, and hold the very port that we want.
        remember(world, holder.id, holder);
        return undefined;
      }
      const hint = `Stop it with \`portside stop ${fullName(holder)}\`, or choose another name.`;
      throw new PortsideError(
        `the name ${quote(name)} is taken by a different session (${holder.id})`,
        hint,
      );
    });
    if (outcome) return outcome;
  }
}

function retargeted({ spec, name }: Session, destination: string): SessionSpec {
  if (spec.kind === 'listen')
    throw new PortsideError(`${name} only listens, so it has no destination to change`);
  const toContainer = ['container', 'service'].includes(parseDestination(destination).type);
  if (spec.kind !== 'expose') return { ...spec, to: destination };
  return toContainer
    ? { ...spec, target: destination }
    : { ...spec, kind: 'forward', target: undefined, to: destination };
}

/** Gives a session another destination. If that fails, the old one stays. */
export async function retargetSession(
  context: Context,
  sessionText: string,
  destination: string,
): Promise<Outcome> {
  const world = await observe(context.engine);
  const { id } = findSession(world.sessions, sessionText);
  return withLock(context, id, async () => {
    const current = await observeSession(context.engine, id);
    if (!current) throw new NotUpError(`the session ${quote(sessionText)} was stopped`);
    if (current.source !== 'cli') {
      const hint =
        current.source === 'file'
          ? 'Change `to` in the file, and run `portside up`.'
          : "Change the container's labels.";
      throw new PortsideError(
        `${current.name} is declared in a ${current.source}, which would undo the change`,
        hint,
      );
    }
    // Ports that were found by looking stay as they are, whatever the new destination shows.
    const found = current.links.map(({ listen, to, protocol }) => `${listen}:${to}/${protocol}`);
    const ports = Array.isArray(current.spec.ports) ? current.spec.ports : found;
    const { spec, problems } = checkSpec({ ...retargeted(current, destination), ports });
    if (!spec) throw new PortsideError(problems.map(({ message }) => message).join('; '));
    const declaration = { ...redeclare(current), spec: pinTargets(spec, world) };
    return converge(context, { declaration, world, current, mayWait: false });
  });
}
