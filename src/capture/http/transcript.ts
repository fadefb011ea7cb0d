import type { TrafficEvent } from '../traffic-event';
import type { Exchange, Message } from './message';
import type { Part, Reason } from './parts';

/** About what an open exchange takes in memory, besides its heads. */
const EXCHANGE_BYTES = 1024;

/** Collects the parts of one connection, and keeps its messages and exchanges until they have ended. */
export class Transcript {
  /** The size of the open exchanges. */
  heldBytes = 0;
  private readonly parts: Part[] = [];
  private readonly unfinished = new Map<Message, TrafficEvent>();
  /** The exchanges that are not reported yet, each with its share of `heldBytes`. */
  private readonly open = new Map<Exchange, number>();

  /** `event` is the piece that is being read. */
  constructor(
    public event: TrafficEvent,
    private readonly client: string,
    private readonly server: string,
  ) {}

  get isFromClient(): boolean {
    return this.event.from === this.client;
  }

  add(part: Part): void {
    this.parts.push(part);
  }

  take(): Part[] {
    return this.parts.splice(0);
  }

  openExchange(request: Message): Exchange {
    const { client, server } = this;
    const { connection, isOwn = false } = this.event;
    const exchange = { connection, client, server, isOwn, request };
    this.open.set(exchange, EXCHANGE_BYTES);
    this.heldBytes += EXCHANGE_BYTES;
    return exchange;
  }

  /** Adds a message's complete head, and marks the message as unfinished until `end` is called. */
  addHead(message: Message, exchange?: Exchange): void {
    this.unfinished.set(message, { ...this.event, data: undefined });
    this.addText(message.head, exchange, exchange?.request === message ? exchange : undefined);
  }

  /**
   * Adds HTTP text that is not a body. Text of an open exchange counts in `heldBytes` until the exchange
   * is reported.
   */
  addText(data: Buffer, exchange?: Exchange, opens?: Exchange): void {
    this.add({ type: 'text', event: { ...this.event, data }, opens });
    const held = exchange && this.open.get(exchange);
    if (!exchange || held === undefined) return;
    this.open.set(exchange, held + data.length);
    this.heldBytes += data.length;
  }

  addBody(message: Message, data: Buffer, exchange?: Exchange): void {
    const { event } = this;
    message.bodySize += data.length;
    message.endTime = event.time;
    const isOpen = exchange && this.open.has(exchange);
    this.add({ type: 'body', event, message, data, exchange: isOpen ? exchange : undefined });
  }

  complete(message: Message): void {
    message.isComplete = true;
    message.endTime = this.event.time;
    this.end(message);
  }

  /** Reports that no more of this message will be read, whether or not it is complete. */
  end(message: Message): void {
    const began = this.unfinished.get(message);
    this.unfinished.delete(message);
    if (began) this.add({ type: 'end', event: { ...began, time: message.endTime }, message });
  }

  report(exchange: Exchange): void {
    const held = this.open.get(exchange);
    if (held === undefined) return;
    this.open.delete(exchange);
    this.heldBytes -= held;
    this.add({ type: 'exchange', event: this.event, exchange });
  }

  /** Passes on bytes that are not read as HTTP. */
  leaveOut(data: Buffer, isFromClient: boolean, reason: Reason): void {
    if (data.length === 0) return;
    const { client, server } = this;
    const { time, connection, isOwn } = this.event;
    const way = isFromClient ? { from: client, to: server } : { from: server, to: client };
    this.add({ type: 'other', event: { time, connection, isOwn, ...way, data }, reason });
  }

  /** Ends every unfinished message, and reports every open exchange. */
  finish(): void {
    for (const message of [...this.unfinished.keys()]) this.end(message);
    for (const exchange of [...this.open.keys()]) this.report(exchange);
  }
}
