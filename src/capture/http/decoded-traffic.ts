import type { TrafficEvent } from '../traffic-event';
import { Bodies, encodingOf } from './bodies';
import type { Part } from './parts';
import type { Message } from './message';
import { FrameReader } from './websocket';

/** Each WebSocket reader may buffer a whole message, so further WebSockets are shown as raw bytes. */
const MAX_FRAME_READERS = 256;

type Show = (events: TrafficEvent[]) => Promise<void>;

/** Turns the parts of a capture back into traffic, with chunking, compression and masks undone. */
export class DecodedTraffic {
  private readonly bodies: Bodies;
  /** The WebSocket readers, by connection and sender. */
  private readonly frameReaders = new Map<string, FrameReader>();

  constructor(private readonly limit: number) {
    this.bodies = new Bodies(limit);
  }

  /** Returns the events that show a compressed body, which is decoded only once it has ended. */
  private async compressedBody(event: TrafficEvent, message: Message): Promise<TrafficEvent[]> {
    const { data, isCut } = await this.bodies.take(message);
    return [
      ...(data.length > 0 ? [{ ...event, data }] : []),
      ...(isCut ? [{ ...event, event: 'the rest of this compressed body is left out' }] : []),
    ];
  }

  private async showFrames(part: Part & { type: 'websocket' }, show: Show): Promise<void> {
    const { frameReaders } = this;
    const { data, ...event } = part.event;
    const key = `${event.connection} ${event.from}`;
    if (!frameReaders.has(key) && frameReaders.size < MAX_FRAME_READERS) {
      frameReaders.set(key, new FrameReader(part.isFromClient, part.isCompressed, this.limit));
    }
    const reader = frameReaders.get(key);
    if (!data?.length) return;
    if (!reader) return show([part.event]);
    for await (const said of reader.read(data)) await show([{ ...event, ...said }]);
  }

  private forgetFrames({ connection, from, to, event }: TrafficEvent): void {
    for (const sender of event === 'closes' ? [from] : [from, to]) {
      this.frameReaders.get(`${connection} ${sender}`)?.close();
      this.frameReaders.delete(`${connection} ${sender}`);
    }
  }

  /** What is decoded is shown before the next part is read, so that no two large bodies wait in memory. */
  async read(parts: Part[], show: Show): Promise<void> {
    const events: TrafficEvent[] = [];
    for (const part of parts) {
      const { event } = part;
      if (part.type === 'other') {
        if (event.event) this.forgetFrames(event);
        events.push(event);
      } else if (part.type === 'text') {
        events.push(event);
      } else if (part.type === 'body') {
        if (encodingOf(part.message)) this.bodies.add(part.message, part.data);
        else events.push({ ...event, data: part.data });
      } else if (part.type === 'end' && encodingOf(part.message)) {
        await show([...events.splice(0), ...(await this.compressedBody(event, part.message))]);
      } else if (part.type === 'websocket') {
        await show(events.splice(0));
        await this.showFrames(part, show);
      }
    }
    await show(events);
  }
}
