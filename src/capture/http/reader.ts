import { MOST_CONNECTIONS } from '../connections';
import type { TrafficEvent } from '../traffic-event';
import { Conversation, type Part } from './conversation';

/** A request's first line, or as much of a long one as came in one piece. */
const REQUEST_START = /^[A-Z-]+ (?:\S+ HTTP\/1\.\d\r?\n|\/\S*$)/;
const MOST_SNIFFED_BYTES = 2048;

function beginsRequest({ data, isWhole }: TrafficEvent): boolean {
  return !isWhole && REQUEST_START.test(data?.toString('latin1', 0, MOST_SNIFFED_BYTES) ?? '');
}

/**
 * Finds the HTTP in a capture. A connection counts as HTTP from any piece that begins with a request,
 * so it does not matter if it was opened before the capture, or if packets were lost.
 */
export class HttpReader {
  /** By connection, with the one that has been quiet for longest first. */
  private readonly conversations = new Map<string, Conversation>();

  read(event: TrafficEvent): Part[] {
    const { conversations } = this;
    const conversation =
      conversations.get(event.connection) ?? (beginsRequest(event) && new Conversation(event));
    if (!conversation) return [{ type: 'other', event }];
    const parts = conversation.read(event);
    conversations.delete(event.connection);
    if (!conversation.isOver) conversations.set(event.connection, conversation);
    if (conversations.size <= MOST_CONNECTIONS) return parts;
    const [quietest = ''] = conversations.keys();
    return [...this.forget(quietest), ...parts];
  }

  private forget(connection: string): Part[] {
    const parts = this.conversations.get(connection)?.finish() ?? [];
    this.conversations.delete(connection);
    return parts;
  }

  /** Call it when no more traffic will come. */
  finish(): Part[] {
    return [...this.conversations.keys()].flatMap((connection) => this.forget(connection));
  }
}
