import type { Context } from '../../docker/context';
import { kindOf } from '../../kinds';
import { InvalidError, NotUpError, PortsideError } from '../../model/errors';
import type { Session } from '../../model/session';
import type { Listing } from '../../model/snapshot';
import type { Source } from '../../model/spec';
import { checkSpec } from '../../spec/check';
import { withLock } from '../../state/locks';
import { transportOf } from '../../transports';
import { quote } from '../../util/text';
import { readListing, readSession } from '../observe/listing';
import { findSession } from '../report/select';
import { converge, pinTargets } from './start';

const DECLARED: Record<Exclude<Source, 'cli'>, [place: string, remedy: string]> = {
  file: ['a file', 'Change `to` in the file, and run `portside up`.'],
  label: ['a label', "Change the container's labels."],
  compose: ['a Compose file', "Change the provider's `to`, and run `docker compose up`."],
  connect: ['a connection', 'End that, and use `portside redirect` or `portside alias`.'],
};

/** Gives a session another destination. If that fails, the old one stays. */
export async function retargetSession(
  context: Context,
  text: string,
  written: string,
  chooseService: (text: string, listing: Listing) => Promise<string>,
): Promise<Session> {
  if (typeof written !== 'string') throw new InvalidError('retarget needs a destination');
  const listing = await readListing(context.engine);
  const { id } = findSession(listing.sessions, text);
  const to = await chooseService(written, listing);
  return withLock(context, id, async () => {
    const current = await readSession(context.engine, id);
    if (!current) throw new NotUpError(`the session ${quote(text)} was stopped`);
    const { source, name, routes, spec: old } = current;
    if (source !== 'cli') {
      const [place, hint] = DECLARED[source];
      throw new PortsideError(`${name} is declared in ${place}, which would undo the change`, hint);
    }
    const { link } = transportOf(old);
    if (link) {
      const hint = 'End that command, and run `portside redirect` with --to.';
      throw new PortsideError(
        `${name} goes through the ${link.name} of a \`redirect --local\``,
        hint,
      );
    }
    // Discovered ports are kept, whatever the new destination listens on.
    const found = routes.map((route) => `${route.listen}:${route.to}/${route.protocol}`);
    const ports = Array.isArray(old.ports) ? old.ports : found;
    const { spec, problems } = checkSpec({
      ...(kindOf(old).retarget?.(old, to) ?? { ...old, to }),
      ports,
    });
    if (!spec) throw new InvalidError(problems.map(({ message }) => message).join('; '));
    return converge(context, listing, { ...current, spec: pinTargets(spec, listing) }, current);
  });
}
