// What `serve` does when the name that it wants leads to the same service already.
import type { Context } from '../docker/context';
import type { Session } from '../model/session';
import { requestedPorts } from '../model/spec';
import { readListing, readSession } from '../reconcile/observe/listing';
import { converge } from '../reconcile/operations/start';
import { selectSessions } from '../reconcile/report/select';
import type { SessionFlags } from '../spec/session-input';
import { withLock } from '../state/locks';
import type { Client } from './client';
import { ProjectNames } from './projects';

/**
 * Returns the session `id` if it serves what the flags ask for. With `mayChange`, one that a command has left running gets
 * what it lacks. Returns undefined if the session is another service's, or must stay as it is.
 */
export async function serveAgain(
  client: Client,
  context: Context,
  flags: SessionFlags,
  id: string,
  mayChange: boolean,
): Promise<Session | undefined> {
  const { readFlags } = await import('../spec/session-input');
  const { spec } = readFlags(flags, client.invocation.cwd);
  const listing = await readListing(context.engine);
  const names = new ProjectNames(context, client.invocation, listing, flags.project);
  const target = await names.target(spec.target ?? '');
  if (!selectSessions(listing, { names: [], target }).some((each) => each.id === id)) {
    return undefined;
  }

  return withLock(context, id, async () => {
    const current = await readSession(context.engine, id);
    if (current?.spec.kind !== spec.kind || (flags.name ?? current.name) !== current.name) {
      return undefined;
    }
    const [wanted] = requestedPorts(spec) ?? [];
    const hasPort = !wanted || wanted.to === current.routes[0]?.to;
    if (hasPort && (current.spec.inside ?? !spec.inside)) return current;
    if (!mayChange || current.source !== 'cli' || current.origin.maker) return undefined;
    const changes = {
      ...(!hasPort && { ports: spec.ports }),
      ...(spec.inside && { inside: spec.inside }),
    };
    return converge(
      context,
      listing,
      { ...current, spec: { ...current.spec, ...changes } },
      current,
    );
  });
}
