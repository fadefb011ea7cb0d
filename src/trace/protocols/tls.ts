// TLS hides what is said, but shows the server's name, and when each side speaks.
import { Cursor } from './cursor';
import { Framer, type Framing } from './framer';
import {
  check,
  QUIET_MS,
  type Decoder,
  type DecoderOptions,
  type Piece,
  type Protocol,
  type Request,
} from './protocol';

const RECORD = { changeCipher: 20, alert: 21, handshake: 22, data: 23 } as const;
const RECORD_HEADER = 5;
const MAX_RECORD_BYTES = 18_432;
const CLIENT_HELLO = 1;
const SERVER_NAME = 0;
/** The size of TLS 1.3's alerts, such as its goodbye, which look like data. */
const ALERT_BYTES = 24;
const TICKET_BYTES = { min: 60, max: 1500 };
/** How long a call stays open when more of its answer may come. */
const LONG_WAIT_MS = 30_000;

const RECORDS: Framing = {
  headerSize: RECORD_HEADER,
  sizeOf(bytes, at) {
    const type = bytes.readUInt8(at);
    const size = bytes.readUInt16BE(at + 3);
    check(type >= RECORD.changeCipher && type <= RECORD.data);
    check(bytes[at + 1] === 3 && bytes.readUInt8(at + 2) <= 4);
    check(size > 0 && size <= MAX_RECORD_BYTES);
    return RECORD_HEADER + size;
  },
};

const HANDSHAKES: Framing = {
  headerSize: 4,
  sizeOf(bytes, at) {
    check(bytes[at] === CLIENT_HELLO);
    return 4 + bytes.readUIntBE(at + 1, 3);
  },
};

/** Returns the host name that a ClientHello asks for (RFC 6066, section 3). */
function serverNameOf(hello: Buffer): string | undefined {
  // The header, the version and the random bytes come first.
  const fields = new Cursor(hello, 4 + 2 + 32);
  // These are the session, the ciphers and the compressions.
  for (const lengthSize of [1, 2, 1]) fields.take(fields.bigEndian(lengthSize));
  if (fields.left > 0) fields.take(2);
  while (fields.left > 0) {
    const type = fields.bigEndian(2);
    const extension = fields.take(fields.bigEndian(2));
    if (type !== SERVER_NAME) continue;
    const name = extension.toString('latin1', 5);
    return /^[\w.-]{1,253}$/.test(name) ? name : undefined;
  }
  return undefined;
}

/** A request and its answer. The first one begins with the handshake. */
interface Turn {
  request: Request;
  hasRequest: boolean;
  /** The sizes of the answer's records, as far as they are the same. Session tickets look like that. */
  sameSize?: number | 'differ';
  lastTime: number;
  /** The turn goes on with an answer that had seemed to be over. */
  isRest?: boolean;
}

export class TlsDecoder implements Decoder {
  isCertain = false;
  readonly isIdle = true;
  private readonly client = new Framer(RECORDS);
  private readonly server = new Framer(RECORDS);
  private readonly hello = new Framer(HANDSHAKES);
  private host: string | undefined;
  private turn: Turn | undefined;
  private hasRecord = false;
  /** What the client's next encrypted record is. In TLS 1.3, the end of its handshake looks like data. */
  private expected: 'hello' | 'finished' | 'data';
  private expectsTickets = false;
  /** The size of a ticket that came before any request. The server's other tickets have the same. */
  private ticketSize: number | undefined;

  constructor(private readonly options: DecoderOptions) {
    this.expected = options.isJoined ? 'data' : 'hello';
  }

  get isPlausible(): boolean {
    return this.hasRecord && this.client.isBetweenMessages;
  }

  get heldBytes(): number {
    return this.client.heldBytes + this.server.heldBytes + this.hello.heldBytes;
  }

  private begin(time: number, start: Pick<Turn, 'hasRequest' | 'isRest'>): Turn {
    const { host, isCertain } = this;
    const request: Request = {
      protocol: 'tls',
      text: isCertain ? 'TLS' : 'TLS (its handshake was before the trace began)',
      host,
      canCause: !start.isRest,
      isPushed: start.isRest,
      isPartlyUnknown: !isCertain,
    };
    this.options.calls.begin(request);
    return (this.turn = { request, lastTime: time, ...start });
  }

  private end(error?: string): void {
    const { turn } = this;
    if (!turn) return;
    this.turn = undefined;
    if (turn.sameSize !== undefined) this.expectsTickets = false;
    const words = [
      !turn.hasRequest && !turn.isRest && 'handshake',
      turn.isRest && 'from the server',
      turn.hasRequest && turn.sameSize === undefined && 'with no answer',
    ];
    const status = words.find((each) => each !== false);
    this.options.calls.end(turn.request, { time: turn.lastTime, status, error });
  }

  private readHello(record: Buffer, time: number): void {
    check(record[0] === RECORD.handshake);
    this.expected = 'hello';
    this.hello.read(record.subarray(RECORD_HEADER), (hello) => {
      this.host = serverNameOf(hello);
      this.isCertain = true;
      this.expected = 'finished';
      this.begin(time, { hasRequest: false });
      return true;
    });
  }

  private readRequest(time: number): void {
    if (this.turn?.sameSize !== undefined) this.end();
    const turn = this.turn ?? this.begin(time, { hasRequest: true });
    turn.hasRequest = true;
    turn.lastTime = time;
  }

  private fromClient(record: Buffer, time: number): void {
    const [type] = record;
    const isFirst = !this.hasRecord;
    this.hasRecord = true;
    if (this.expected === 'hello' || (isFirst && type === RECORD.handshake)) {
      this.readHello(record, time);
    } else if (
      this.expected === 'finished' &&
      (type === RECORD.data || type === RECORD.handshake)
    ) {
      // A server may ask for a second hello.
      if (type === RECORD.handshake && record[RECORD_HEADER] === CLIENT_HELLO) return;
      this.expected = 'data';
      this.expectsTickets = type === RECORD.data;
      if (this.turn) this.turn.lastTime = time;
    } else if (type === RECORD.data && record.length !== ALERT_BYTES) {
      this.readRequest(time);
    }
  }

  private mayBeTickets(size: Turn['sameSize']): boolean {
    const fits = typeof size === 'number' && size >= TICKET_BYTES.min && size <= TICKET_BYTES.max;
    return this.expectsTickets && fits && size === (this.ticketSize ?? size);
  }

  private fromServer(record: Buffer, time: number): void {
    const { turn } = this;
    if (this.expected !== 'data') {
      if (turn) turn.lastTime = time;
      if (record[0] === RECORD.alert) this.end('the server refused the TLS handshake');
      return;
    }
    if (record[0] !== RECORD.data || record.length === ALERT_BYTES) return;
    if (!turn?.hasRequest && !turn?.isRest && this.mayBeTickets(record.length)) {
      this.ticketSize = record.length;
      return;
    }
    if (turn && !turn.hasRequest && !turn.isRest) this.end();
    const current = this.turn ?? this.begin(time, { hasRequest: false, isRest: true });
    current.sameSize =
      (current.sameSize ?? record.length) === record.length ? record.length : 'differ';
    current.lastTime = time;
    if (!this.mayBeTickets(current.sameSize)) this.options.calls.answered(current.request);
  }

  read({ data, isFromClient, time }: Piece): void {
    (isFromClient ? this.client : this.server).read(data, (record) => {
      if (isFromClient) this.fromClient(record, time);
      else this.fromServer(record, time);
      return false;
    });
  }

  wait(now: number): boolean {
    const { turn } = this;
    // A request stays open until it has an answer, and so does a handshake until the client has done its part.
    if (!turn || this.expected !== 'data' || (turn.hasRequest && turn.sameSize === undefined)) {
      return false;
    }
    const mayGoOn = Boolean(turn.isRest) || this.mayBeTickets(turn.sameSize);
    if (now - turn.lastTime >= (mayGoOn ? LONG_WAIT_MS : QUIET_MS)) this.end();
    return this.turn !== undefined;
  }

  finish(cause: 'closed' | 'stopped'): void {
    const isDone = this.expected === 'data';
    if (cause === 'closed') this.end(isDone ? undefined : 'the TLS handshake did not finish');
    else if (isDone && (!this.turn?.hasRequest || this.turn.sameSize !== undefined)) this.end();
  }
}

export const tls: Protocol = {
  mayBegin: (byte, isFromClient, isJoined) =>
    isFromClient && (byte === RECORD.handshake || (isJoined && byte === RECORD.data)),
  decoder: (options) => new TlsDecoder(options),
};
