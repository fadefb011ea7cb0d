export const HTTP2 = 'HTTP/2.0';

/** A request or a response, without its body, which may be of any size. */
export interface Message {
  /** The start line and headers, as they were sent. Those of HTTP/2 are written out as text. */
  head: Buffer;
  /** The headers as a flat list of name, value, name, value, with a character for each byte. */
  headers: string[];
  version: string;
  /** A request sets `method` and `url`, and a response sets `status` and `statusText`. */
  method: string;
  url: string;
  status: number;
  statusText: string;
  /** When the message's first and latest byte passed, in ms since 1970. */
  startTime: number;
  endTime: number;
  /** The size of the body so far, with the chunking undone. */
  bodySize: number;
  isComplete: boolean;
  /** In HTTP/2, more headers came after the body. */
  hasTrailers?: boolean;
}

/** A message of which only the start has passed. */
export function newMessage(time: number, start: Partial<Message>): Message {
  return {
    head: Buffer.alloc(0),
    headers: [],
    version: '',
    method: '',
    url: '',
    status: 0,
    statusText: '',
    startTime: time,
    endTime: time,
    bodySize: 0,
    isComplete: false,
    ...start,
  };
}

export interface Exchange {
  connection: string;
  /** `client` and `server` are each written `NAME:PORT`. */
  client: string;
  server: string;
  /** The container has called itself. */
  isOwn: boolean;
  request: Message;
  response?: Message;
}

/** The values of a header, joined by commas. `name` is in lower case. */
export function headerOf({ headers }: Pick<Message, 'headers'>, name: string): string | undefined {
  let found: string | undefined;
  for (let at = 0; at < headers.length; at += 2) {
    if (headers[at]?.toLowerCase() !== name) continue;
    const value = headers[at + 1] ?? '';
    found = found === undefined ? value : `${found}, ${value}`;
  }
  return found;
}

/** Text from a message's head, taken as UTF-8. */
export function asText(bytes: string): string {
  return /[^ -~]/.test(bytes) ? Buffer.from(bytes, 'latin1').toString() : bytes;
}

/** Returns a request's path and query, without the scheme and host that a request to a proxy has. */
export function pathOf({ url }: Message): string {
  return asText(url.replace(/^https?:\/\/[^/]*/i, '')) || '/';
}

export function durationOf({ request, response }: Exchange): number {
  return Math.max(0, (response ?? request).endTime - request.startTime);
}
