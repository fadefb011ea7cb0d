import type { LinkInfo } from '../model/api';
import { formatCount } from '../util/text';
import { durationOf, serverOf, type EndedCall } from './call';

/** Past this many links, the further ones are counted together, since a crawler may call any number of hosts. */
const MAX_LINKS = 1000;
const OTHERS = '(others)';

/** What the trace has not shown, or not whole. */
export interface Losses {
  healthChecks: number;
  ownConnections: number;
  droppedPackets: number;
  missingBytes: number;
  givenUp: number;
  droppedCalls: number;
  interruptions: number;
  lateStarts: number;
}

/** Counts who has called whom. */
export class Tally {
  private readonly links = new Map<string, LinkInfo>();
  private calls = 0;
  private shown = 0;
  private partlyUnknown = 0;
  private unknownAnswers = 0;
  private withManyCauses = 0;

  add(call: EndedCall): void {
    let from = call.way.from.name;
    let to = serverOf(call);
    if (this.links.size >= MAX_LINKS && !this.links.has(`${from} ${to}`)) from = to = OTHERS;
    const key = `${from} ${to}`;
    const link = this.links.get(key) ?? { from, to, calls: 0, errors: 0, totalMs: 0, maxMs: 0 };
    this.links.set(key, link);
    const duration = durationOf(call);
    link.calls++;
    link.totalMs += duration;
    link.maxMs = Math.max(link.maxMs, duration);
    if (call.outcome.error !== undefined) link.errors++;
    this.calls++;
    if (call.hasManyCauses) this.withManyCauses++;
    if (call.request.isPartlyUnknown) this.partlyUnknown++;
    if (call.outcome.note === 'answer unknown') this.unknownAnswers++;
  }

  addShown(count: number): void {
    this.shown += count;
  }

  /** The links, with the most time first. */
  list(): LinkInfo[] {
    const rounded = (ms: number): number => Math.round(1000 * ms) / 1000;
    return [...this.links.values()]
      .map((link) => ({ ...link, totalMs: rounded(link.totalMs), maxMs: rounded(link.maxMs) }))
      .sort((a, b) => b.totalMs - a.totalMs);
  }

  notes(losses: Losses): string[] {
    const sentences: [amount: number, noun: string, text: (counted: string) => string][] = [
      [
        this.calls - this.shown - losses.droppedCalls,
        'call',
        (n) => `Left out ${n} that did not match.`,
      ],
      [losses.healthChecks, 'health check', (n) => `Left out ${n}.`],
      [losses.ownConnections, 'connection', (n) => `Left out ${n} of a container to itself.`],
      [
        this.partlyUnknown,
        'call',
        (n) => `A part of ${n} was said before the trace began. Restart the caller to see all.`,
      ],
      [
        this.withManyCauses,
        'call',
        (n) => `Could not place ${n} below a request, since the caller had several open.`,
      ],
      [this.unknownAnswers, 'call', (n) => `Could not read the answer to ${n}.`],
      [losses.droppedPackets, 'packet', (n) => `Dropped ${n}, since the trace fell behind.`],
      [losses.missingBytes, 'byte', (n) => `Missed ${n} within connections.`],
      [losses.givenUp, 'time', (n) => `Gave up on a connection ${n}, since it had too much open.`],
      [losses.droppedCalls, 'call', (n) => `Dropped ${n} of very large requests.`],
      [
        losses.interruptions,
        'time',
        (n) => `The trace was cut off ${n}, and missed the calls meanwhile.`,
      ],
      [
        losses.lateStarts,
        'time',
        (n) => `A new network, URL or exposed port came ${n}, and its first second may be missing.`,
      ],
    ];
    return sentences.flatMap(([amount, noun, text]) =>
      amount > 0 ? text(formatCount(amount, noun)) : [],
    );
  }
}
