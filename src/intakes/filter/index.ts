import { hideRelays } from '../../kinds/divert';
import type { Note, ResolvedSpec } from '../../kinds/kind';
import { describeFilter, type Filter } from '../../model/filter';
import { fullName, type Session } from '../../model/session';
import { countScript, filter as program, readCounts } from '../../relays/filter';
import type { Intake } from '../intake';
import { filterRules } from './rules';
import { splittersFor, whySplitterIsGone } from './splitter';

export function hasFilter({ header, path }: Filter): boolean {
  return header !== undefined || path !== undefined;
}

function shadowNote({ kind, others, snapshot }: ResolvedSpec, session: Session): Note {
  const rank = ({ routes }: Session): number => routes[0]?.rank ?? Infinity;
  const older = others.find(
    (other) =>
      rank(other) < rank(session) &&
      describeFilter(other.spec) === describeFilter(session.spec) &&
      kind.conflictWith?.(session, other, snapshot.containers),
  );
  return older && `${fullName(older)} has the same filter, and gets these requests until it stops.`;
}

/** The session takes only the HTTP requests that match its `header` and `path`. */
export const filter: Intake = {
  name: 'filter',
  sharesPorts: true,
  sharingFlags: '--header or --path',
  // A release that knows no filters would repair such a session into one that takes every request.
  labelFormat: '1+filter',
  programs: [program],
  counts: { script: countScript, read: readCounts },
  rules: filterRules,
  // The splitter diverts the ports, and calls the relays on loopback.
  divert: hideRelays,
  splitters: splittersFor,
  notes: (resolved, session) => [shadowNote(resolved, session)],
  whyBroken: whySplitterIsGone,
  info: ({ header = [], path = [] }) => ({ filter: { header, path } }),
  olderConnections: (callers) =>
    `with the container, whatever the filter says. Restart ${callers} to reconnect.`,
};
