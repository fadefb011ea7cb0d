import { answersTo, type Container, type ContainerDetails } from '../model/inventory';
import { containersOf } from '../model/lookup';
import type { SessionRecord } from '../model/session';

/** Who else Docker's resolver gives for a name that is meant for `meant`, on these networks. */
export function strangerAnswering(
  name: string,
  networks: string[],
  meant: Container[],
  around: { neighbours: ContainerDetails[]; otherSessions: SessionRecord[] },
): string | undefined {
  const container = around.neighbours.find(
    (other) => !meant.some(({ id }) => id === other.id) && answersTo(other, name, networks),
  );
  // An alias for the very container is its stand-in, and no stranger.
  const session = around.otherSessions.find(
    ({ attachments, subject }) =>
      containersOf(meant, subject).length === 0 &&
      attachments.some(
        ({ network, aliases }) => networks.includes(network) && aliases.includes(name),
      ),
  );
  return container?.name ?? (session && `the session ${session.name}`);
}
