import { Reassembler } from '../capture/connections';
import type { Packet } from '../capture/packets';
import type { EndedCall, Way } from './call';
import { CallLog } from './call-log';
import { Flows, type Classify } from './flows';
import type { Keeps } from './protocols/protocol';
import { Requests, type Selection } from './requests';
import { Tally } from './tally';

export interface PipelineOptions extends Selection {
  /** The services whose calls are shown. Empty stands for all. */
  services: string[];
  keeps: Keeps;
}

/** Turns packets into the calls to show. It does no I/O, and knows the time only from its caller. */
export class Pipeline {
  readonly tally = new Tally();
  readonly flows: Flows;
  readonly requests: Requests;
  private readonly log: CallLog;
  private readonly connections = new Reassembler((address) => address, undefined, true);

  constructor(options: PipelineOptions, classify: Classify) {
    const services = new Set(options.services);
    const shows = ({ from, to }: Way): boolean =>
      services.size === 0 || services.has(from.name) || services.has(to.name);
    this.requests = new Requests(options);
    this.log = new CallLog(shows, (call) => {
      this.tally.add(call);
      this.requests.add(call);
    });
    this.flows = new Flows(this.log, options.keeps, classify);
  }

  read(packet: Packet): void {
    for (const event of this.connections.onPacket(packet)) this.flows.read(event);
  }

  /** Returns the calls that are ready, given that all packets until `now` have been read. */
  take(now: number): EndedCall[] {
    this.flows.wait(now);
    this.log.wait(now);
    const calls = this.requests.take(now);
    this.tally.addShown(calls.length);
    return calls;
  }

  /** Returns all remaining calls. No more packets will come. */
  finish(now: number): EndedCall[] {
    for (const event of this.connections.finish(now)) this.flows.read(event);
    this.flows.wait(now);
    this.flows.finish(now);
    return this.take(Infinity);
  }
}
