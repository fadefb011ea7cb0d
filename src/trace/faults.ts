// Tells which faults have hit a call. This is pure.
import { headerOf } from '../capture/http/message';
import { sharesPorts } from '../intakes';
import { kindOf } from '../kinds';
import { containersCalling } from '../kinds/fault/callers';
import { FAULT_HEADER } from '../model/fault';
import { shortName } from '../model/references';
import { containerIds, fullName, runningSidecars, type Session } from '../model/session';
import type { Listing } from '../model/snapshot';
import { namesOf, unique } from '../util/collections';
import type { EndedCall, Party } from './call';

/** Calls are read late, so a fault is remembered for this long after its end. */
const MEMORY_MS = 600_000;

/** A fault of packets, during one stretch of time. */
interface Spell {
  name: string;
  since: number;
  until: number;
  ports: number[];
  isTarget: (party: Party) => boolean;
  isCaller: (party: Party) => boolean;
}

/** A stand-in has no container, and is known by its service's name. */
function partyTest(references: string[], listing: Listing): (party: Party) => boolean {
  const containers = references.flatMap((each) => containersCalling(each, listing));
  return ({ name, instance }) =>
    instance
      ? containers.some(({ id }) => id === instance)
      : references.some((each) => shortName(each) === name);
}

function spellOf(session: Session, listing: Listing, since: number): Spell {
  const { target, callers, routes, endsAt = Infinity } = session;
  return {
    name: fullName(session),
    since,
    until: endsAt,
    ports: routes.flatMap(({ protocol, listen }) => (protocol === 'tcp' ? listen : [])),
    isTarget: partyTest(target ? [target] : [], listing),
    isCaller: callers ? partyTest(callers.references, listing) : () => true,
  };
}

/** A fault of requests names itself in each answer. One of packets hits all calls to its ports while it runs. */
export class FaultLog {
  /** By the ids of the session's sidecars. */
  private readonly spells = new Map<string, Spell>();

  learn(listing: Listing): void {
    const { now, sessions } = listing;
    const running = new Set<string>();
    for (const session of sessions) {
      if (kindOf(session.spec).sendsTo !== 'nowhere' || sharesPorts(session)) continue;
      const key = containerIds(runningSidecars([session])).join();
      if (!key) continue;
      running.add(key);
      this.spells.set(key, spellOf(session, listing, this.spells.get(key)?.since ?? now));
    }
    for (const [key, spell] of this.spells) {
      if (!running.has(key)) spell.until = Math.min(spell.until, now);
      if (spell.until < now - MEMORY_MS) this.spells.delete(key);
    }
  }

  /** Returns the names of the faults, or undefined if none has hit the call. */
  hitting({ way, request, startTime, outcome }: EndedCall): string[] | undefined {
    const response = request.http?.exchange.response;
    const named = response && headerOf(response, FAULT_HEADER);
    if (!named && this.spells.size === 0) return undefined;
    const spells = [...this.spells.values()].filter(
      (spell) =>
        spell.since <= outcome.time &&
        startTime <= spell.until &&
        spell.ports.includes(way.port) &&
        spell.isTarget(way.to) &&
        spell.isCaller(way.from),
    );
    const names = unique([...namesOf(spells), ...(named?.split(', ') ?? [])]);
    return names.length > 0 ? names : undefined;
  }
}
