// The connections that are held open on every path, and the two rules about them.
import type { Hub, Peer } from './hub';
import { clock, until, type Journal } from './journal';
import type { Expectation, SessionMatch } from './scene';

export const ANSWER_MS = 15_000;
/** In a download the client only listens, and in an upload the server does. */
const MODES = ['ping', 'download', 'upload'];
/** In lines, of which a peer writes four a second. Most outlast several steps, and some end by themselves meanwhile. */
const LENGTHS = [20, 100, 200, 400];
/** How much later than its cause a peer's message may arrive. */
const NEWS_MS = 2000;

type Side = 'client' | 'server';

/**
 * - `whole`: a clean close after the end mark. `cut`: one without it. `garbled`: a line was lost.
 * - `refused`: the call failed before any server greeted it.
 * - `untold`: a known limit. A server that is no container learns of the target's restart only when it next sends.
 * - `abandoned`: this end's own process exited first.
 */
type Ending = 'whole' | 'reset' | 'cut' | 'garbled' | 'refused' | 'untold' | 'abandoned' | 'hung';

interface End {
  peer: Peer;
  /** Whether the other end owes it something. */
  listens: boolean;
  /** When the last line that arrived was sent. */
  heardAt: number;
  ending?: Ending;
  endedAt?: number;
  isJudged?: boolean;
}

interface Connection {
  path: Expectation;
  /** The sessions that it has had to do with, from the client's side on. */
  sessions: SessionMatch[];
  mode: string;
  openedAt: number;
  /** Who greeted it. */
  place?: string;
  /** A container of the service that it calls has stopped or started since it was opened. */
  hasLostTarget?: boolean;
  ends: { client: End; server?: End };
}

const isOpen = (end?: End) => end !== undefined && end.ending === undefined;

export class HeldConnections {
  private readonly all: Connection[] = [];
  /** For each peer that was suspended, when it resumed. */
  private readonly resumedAt = new Map<string, number>();
  /** For each command whose tunnel's process was killed, when that last was. */
  private readonly tunnelKills = new Map<string, { from: number; to: number }>();
  private readonly timer: NodeJS.Timeout;

  constructor(
    private readonly hub: Hub,
    private readonly journal: Journal,
    private readonly expectations: () => Expectation[],
    /** The peers that are no container, and that a relay calls from its target's own network. */
    private readonly outsiders: string[],
  ) {
    const endOf = (id: number, side: Side) => this.all[id]!.ends[side]!;
    hub.messages
      .on('opened', ({ id, side, listens }, peer) => {
        const { ends } = this.all[id]!;
        const state = { peer, listens, heardAt: Date.now() };
        ends[side as Side] = Object.assign(ends[side as Side] ?? {}, state);
      })
      .on('greeted', ({ id, place }) => this.greet(this.all[id]!, place))
      .on('heard', ({ heard }) => {
        for (const { id, side, sentAt } of heard) endOf(id, side).heardAt = sentAt;
      })
      .on('finished', ({ id, side }) => {
        // An end that has only written until now waits for the other's mark.
        const end = endOf(id, side);
        if (!end.listens) Object.assign(end, { listens: true, heardAt: Date.now() });
      })
      .on('closed', ({ id, side, how }) => {
        // This tells a slow repair from one that never comes.
        if (endOf(id, side).ending === 'hung')
          journal.note(
            `  ${how} at last: the ${side} of the ${this.all[id]!.mode} ${this.all[id]!.path.title}`,
          );
        this.close(endOf(id, side), how);
      })
      .on('gone', (peer) => {
        for (const { end } of this.ends()) if (end.peer === peer) this.close(end, 'abandoned');
        this.noteRestart(peer);
      })
      // A container keeps its network for a moment after its peer has gone, and a relay there still takes calls.
      .on('hello', (_, peer) => this.noteRestart(peer));
    this.timer = setInterval(() => (this.watchForHangs(), this.open(() => true)), 500).unref();
  }

  /** The ends that the rules are not done with. */
  private ends() {
    return this.all.flatMap((connection) =>
      Object.entries(connection.ends).flatMap(([side, end]) =>
        end.isJudged ? [] : { connection, side, end },
      ),
    );
  }

  /** Call this too when a container has stopped for good, since no `hello` then ends the moment after its peer has gone. */
  noteRestart({ name }: Pick<Peer, 'name'>) {
    for (const { connection } of this.ends())
      if (connection.path.service.peer === name) connection.hasLostTarget = true;
  }

  private close(end: End, ending: Ending) {
    if (isOpen(end)) Object.assign(end, { ending, endedAt: Date.now() });
  }

  /** In the midst of a step the container or its stand-in may answer, but never another service or checkout. */
  private greet(connection: Connection, place: string) {
    const { title, service } = connection.path;
    connection.place = place;
    this.journal.count(`connections held: ${connection.mode}`);
    if (place.includes('/') && !place.startsWith(`${service.title} `))
      this.journal.broke('ready', `${title} was answered by ${place}`);
  }

  /** Opens a connection of each mode on each path, unless one is open that `counts`. */
  private open(counts: (connection: Connection, path: Expectation) => boolean) {
    const open = this.all.filter(({ ends }) => isOpen(ends.client));
    for (const path of this.expectations()) {
      const [peer] = this.hub.named(path.from);
      if (!peer || this.resumedAt.get(path.from) === Infinity) continue;
      const present = open.filter((each) => each.path.title === path.title && counts(each, path));
      for (const mode of MODES.filter((mode) => !present.some((each) => each.mode === mode))) {
        const client = { peer, listens: false, heardAt: Date.now() };
        const id =
          this.all.push({
            path,
            sessions: path.sessions,
            mode,
            openedAt: Date.now(),
            ends: { client },
          }) - 1;
        const { address, headers } = path;
        const length = LENGTHS[id % LENGTHS.length];
        peer.send({ type: 'hold', id, address, headers, mode, length });
      }
    }
  }

  private describe({ path, mode, place, openedAt, ends }: Connection, side: string) {
    const states = Object.entries(ends).map(
      ([side, { ending, endedAt, heardAt }]) =>
        `${side} ${ending ? `${ending} at ${clock(endedAt)}` : 'open'}, last heard ${clock(heardAt)}`,
    );
    return `the ${side} of the ${mode} ${path.title}, opened at ${clock(openedAt)} to ${place ?? 'nobody yet'} (${states.join('; ')})`;
  }

  /** Since when the end has been owed an answer. A suspended command owes none. */
  private waitsSince({ path, place = path.place }: Connection, end: End) {
    const resumed = [...this.resumedAt].filter(
      ([name]) => name === path.from || place.startsWith(`${name} on `),
    );
    return Math.max(end.heardAt, ...resumed.map(([, time]) => time));
  }

  /** Which known limit explains a clean close without the mark, if one does. */
  private excuse({ path, sessions, ends }: Connection, end: End) {
    const isClient = end === ends.client;
    const other = isClient ? ends.server : ends.client;
    const endedAt = end.endedAt!;
    if (other?.ending === 'abandoned' && other.endedAt! < endedAt + NEWS_MS)
      return "the other end's process had exited";
    if (path.isPublished && isClient) return "by Docker's proxy";
    const kill = this.tunnelKills.get(end.peer.name);
    if (kill && kill.from <= endedAt && endedAt <= kill.to)
      return "by the kernel, for a killed tunnel's command";
    // A cut at the other end is judged there.
    const isOtherBroken = ['reset', 'cut', 'hung'].includes(other?.ending ?? '');
    if (isOtherBroken && sessions.length > 1 && !sessions.at(isClient ? 0 : -1)!.passesResets)
      return "by a relay, for another session's reset";
  }

  private watchForHangs() {
    const paths = this.expectations();
    for (const { connection, side, end } of this.ends().filter(({ end }) => isOpen(end))) {
      const { hasLostTarget, ends } = connection;
      if (
        this.outsiders.includes(end.peer.name) &&
        hasLostTarget &&
        ends.client.ending === 'reset'
      ) {
        this.close(end, 'untold');
        continue;
      }
      if (!end.listens || Date.now() - this.waitsSince(connection, end) <= ANSWER_MS) continue;
      this.journal.broke('answers', `nothing came to ${this.describe(connection, side)}`);
      this.close(end, 'hung');
    }
    for (const { connection } of this.ends()) {
      const { sessions = [], isPublished } =
        paths.find(({ title }) => title === connection.path.title) ?? {};
      if (sessions.length > connection.sessions.length) connection.sessions = sessions;
      if (isPublished) connection.path = { ...connection.path, isPublished };
    }
  }

  /** Judges the ends that have closed. It waits with a cut until the other end's fate is known. */
  private judge() {
    const { journal } = this;
    this.watchForHangs();
    for (const { connection, side, end } of this.ends().filter(({ end }) => !isOpen(end))) {
      const isCut = end.ending === 'cut';
      const isRecent = Date.now() < end.endedAt! + ANSWER_MS;
      if (isCut && isRecent && Object.values(connection.ends).some(isOpen)) continue;
      end.isJudged = true;
      const excuse = isCut && this.excuse(connection, end);
      journal.count(`ends: ${end.ending}${excuse ? `, ${excuse}` : ''}`);
      if (excuse || !['whole', 'cut', 'garbled'].includes(end.ending!)) continue;
      journal.checked('whole');
      if (end.ending !== 'whole') journal.broke('whole', this.describe(connection, side));
    }
  }

  /** Waits until each end that listens has heard something new or has ended, so that the next step cannot hide a hang. */
  async awaitSignsOfLife() {
    const since = Date.now();
    const waiting = this.ends().filter(({ end }) => isOpen(end) && end.listens);
    await until('answers', () => {
      this.judge();
      const silent = waiting.filter(({ end }) => isOpen(end) && end.listens && end.heardAt < since);
      const unjudged = this.ends().filter(({ end }) => end.ending === 'cut');
      return [...silent, ...unjudged].map(({ connection, side }) =>
        this.describe(connection, side),
      );
    });
    waiting.forEach(() => this.journal.checked('answers'));
  }

  /** Waits until every path has connections to the place where it leads now. Older ones may stay with the container. */
  holdEveryPath() {
    return until('ready', () => {
      this.open(({ place }, path) => place === undefined || place === path.place);
      const pending = this.all.filter(({ place, ends }) => !place && isOpen(ends.client));
      return pending.map((connection) => this.describe(connection, 'client'));
    });
  }

  /** The kernel closes a killed tunnel's sockets on the user's machine cleanly, and Node cannot ask for a reset instead. */
  async killingTunnelOf(command: string, kill: () => Promise<unknown>) {
    const from = Date.now();
    await kill();
    this.tunnelKills.set(command, { from, to: Date.now() + NEWS_MS });
  }

  suspend(peer: string) {
    this.resumedAt.set(peer, Infinity);
  }

  resume(peer: string) {
    this.resumedAt.set(peer, Date.now());
  }

  /** Opens no more connections. */
  stop() {
    clearInterval(this.timer);
  }

  /** Ends every connection with its mark. */
  async release() {
    this.stop();
    await until('answers', () => {
      const open = this.ends().filter(({ end }) => isOpen(end));
      for (const peer of new Set(open.map(({ end }) => end.peer))) peer.send({ type: 'finish' });
      this.judge();
      return this.ends().map(({ connection, side }) => this.describe(connection, side));
    });
  }
}
