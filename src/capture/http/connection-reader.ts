import type { TrafficEvent } from '../traffic-event';
import { Http1Conversation } from './http1/conversation';
import { beginsRequest } from './http1/start-line';
import { Http2Conversation } from './http2/conversation';
import { beginsClientPreface, beginsServerPreface } from './http2/frames';
import { isBlank, type Conversation, type Part, type Reason } from './parts';
import { Transcript } from './transcript';

/** A record of TLS begins with its type, from 20 to 23, and a version from 3.0 to 3.4. */
function beginsTls([type = 0, major, minor = 5]: Buffer): boolean {
  return type >= 20 && type <= 23 && major === 3 && minor <= 4;
}

/**
 * Detects the protocol of one connection, and hands its data to that protocol's reader. HTTP/1 is read
 * from any data that begins with a request, so the connection may be older than the capture.
 */
export class ConnectionReader {
  /** The connection was reset, or both sides have closed. */
  hasEnded = false;
  private current?: { conversation: Conversation; transcript: Transcript };
  /** Why the bytes that no conversation reads are left out. */
  private reason: Reason = 'joined';
  /** The side that opened the connection. Undefined once either side has sent data. */
  private silentOpener: string | undefined;
  private closes = 0;
  private isAbandoned = false;

  get heldBytes(): number {
    const { current } = this;
    return current ? current.conversation.heldBytes + current.transcript.heldBytes : 0;
  }

  private sniff(event: TrafficEvent, data: Buffer): void {
    const { from, to } = event;
    const { silentOpener } = this;
    if (this.isAbandoned || isBlank(data)) return;
    this.silentOpener = undefined;
    const isGreeting = silentOpener === to && beginsServerPreface(data);
    const transcript = isGreeting
      ? new Transcript(event, to, from)
      : new Transcript(event, from, to);
    if (isGreeting || beginsClientPreface(data)) {
      this.current = { conversation: new Http2Conversation(transcript), transcript };
    } else if (beginsRequest(data, silentOpener === from)) {
      this.current = { conversation: new Http1Conversation(transcript), transcript };
    } else if (['joined', 'not-http'].includes(this.reason) && beginsTls(data)) {
      this.reason = 'tls';
    }
  }

  /** Returns the parts that the conversation has found, and drops the conversation if it can read no more. */
  private takeParts(): Part[] {
    const { conversation, transcript } = this.current ?? {};
    if (conversation?.endReason) {
      this.reason = conversation.endReason;
      this.current = undefined;
    }
    return transcript?.take() ?? [];
  }

  private readData(event: TrafficEvent, data: Buffer): Part[] {
    if (!this.current) this.sniff(event, data);
    const { current } = this;
    if (!current) return [{ type: 'other', event, reason: this.reason }];
    current.conversation = current.conversation.read(data) ?? current.conversation;
    return this.takeParts();
  }

  private readEvent(event: TrafficEvent): Part[] {
    const conversation = this.current?.conversation;
    let { reason } = this;
    if (event.event === 'opens') {
      this.silentOpener = event.from;
      this.reason = 'not-http';
    } else if (event.event === 'closes') {
      conversation?.endDirection('closes');
      this.hasEnded = ++this.closes === 2;
    } else if (event.event === 'resets' || event.event === 'refuses') {
      this.hasEnded = true;
      if (event.event === 'refuses' && this.silentOpener) reason = 'refused';
    } else {
      // This event is a gap. A connection that is already left out keeps its earlier reason.
      if (conversation || this.silentOpener) reason = this.reason = 'gap';
      this.silentOpener = undefined;
      conversation?.endDirection('gap');
    }
    const parts = this.hasEnded ? this.giveUp('malformed') : this.takeParts();
    return [...parts, { type: 'other', event, reason }];
  }

  read(event: TrafficEvent): Part[] {
    if (this.current) this.current.transcript.event = event;
    return event.data ? this.readData(event, event.data) : this.readEvent(event);
  }

  /** Ends the current conversation, and returns the parts for its unfinished messages and exchanges. */
  giveUp(reason: Reason): Part[] {
    this.current?.conversation.giveUp(reason);
    return this.takeParts();
  }

  /** Stops reading for good, since later answers would be paired with the wrong requests. */
  abandon(): Part[] {
    this.isAbandoned = true;
    return this.giveUp('limit');
  }
}
