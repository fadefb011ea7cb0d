// PostgreSQL's protocol 3. The server answers each message in turn, and skips to the next Sync after an error.
import { DatabaseError } from 'pg-protocol';
import { Parser } from 'pg-protocol/dist/parser';
import { Cursor } from './cursor';
import { Framer, type Framing } from './framer';
import {
  CALL_BYTES,
  check,
  formatParameter,
  type Decoder,
  type DecoderOptions,
  type Outcome,
  type Piece,
  type Protocol,
  type Request,
} from './protocol';
import { Queue } from '../../util/queue';
import {
  Prepared,
  sqlError,
  sqlRequest,
  toStatement,
  UNKNOWN_STATEMENT,
  type Statement,
} from './sql';
import { TlsDecoder } from './tls';

const HEADER = 5;
const MAX_MESSAGE_BYTES = 2 ** 30;
const MAX_STARTUP_BYTES = 10_000;
const STARTUP = { cancel: 80_877_102, tls: 80_877_103, gss: 80_877_104 } as const;
const CLIENT_TYPES = 'QPBDECSHXdcfFp';
const SERVER_TYPES = '123tTnDCIsEZNSAKRGHWdcVv';
const NOT_RUN = 'not run, since an earlier statement of the pipeline failed';

/** The message that each of the server's plain acknowledgements answers. */
const ACKNOWLEDGED: Record<string, Due['type']> = { 1: 'P', 2: 'B', 3: 'C', n: 'D' };

function typed(types: string): Framing {
  return {
    headerSize: HEADER,
    sizeOf(bytes, at) {
      const size = bytes.readUInt32BE(at + 1);
      check(types.includes(String.fromCharCode(bytes.readUInt8(at))));
      check(size >= 4 && size <= MAX_MESSAGE_BYTES);
      return 1 + size;
    },
  };
}

const FROM_CLIENT = typed(CLIENT_TYPES);
const FROM_SERVER = typed(SERVER_TYPES);
const BEFORE_LOGIN: Framing = {
  headerSize: 8,
  sizeOf(bytes, at) {
    const size = bytes.readUInt32BE(at);
    const code = bytes.readUInt32BE(at + 4);
    check(size >= 8 && size <= MAX_STARTUP_BYTES);
    check(code >>> 16 === 3 || (code >= STARTUP.cancel && code <= STARTUP.gss));
    return size;
  },
};

/** What a statement's name means. If the server refuses a Parse, the name goes back to what it meant before. */
interface Named {
  statement: Statement;
  before?: Statement;
}

/** A message of the client's whose answer is due. `S` also stands for the login, and `Q` for a function call. */
interface Due {
  type: 'P' | 'B' | 'D' | 'C' | 'E' | 'Q' | 'S';
  named?: Named;
  request?: Request;
  outcome?: Omit<Outcome, 'time'>;
  size: number;
}

/** Parses an ErrorResponse, which the Framer may have cut short. */
function readError(message: Buffer): DatabaseError {
  // Two zero bytes end a field that was cut, and then the list of fields.
  const whole = Buffer.concat([message], message.length + 2);
  whole.writeUInt32BE(whole.length - 1, 1);
  const found: unknown[] = [];
  new Parser().parse(whole, (parsed) => found.push(parsed));
  const [error] = found;
  check(error instanceof DatabaseError && error.code?.length === 5);
  return error;
}

function readParameters(fields: Cursor): string[] {
  const formats = Array.from({ length: fields.bigEndian(2) }, () => fields.bigEndian(2));
  const parameters: string[] = [];
  // A message that was cut short has fewer.
  for (let left = fields.bigEndian(2); left > 0 && fields.left >= 4; left--) {
    const size = fields.bigEndian(4) | 0;
    const value = fields.take(Math.min(Math.max(size, 0), fields.left));
    const isBinary = (formats[parameters.length] ?? formats[0]) === 1;
    // The type of a binary value is often not on the wire, but a short one that starts with 0 is likely an integer.
    const isInteger = isBinary && [2, 4, 8].includes(value.length) && value[0] === 0;
    if (isInteger) parameters.push(BigInt(`0x${value.toString('hex')}`).toString());
    else parameters.push(size < 0 ? 'NULL' : formatParameter(value, size));
  }
  return parameters;
}

class PostgresDecoder implements Decoder {
  isCertain = false;
  private readonly client: Framer;
  private readonly server = new Framer(FROM_SERVER);
  private readonly due = new Queue<Due>();
  private dueBytes = 0;
  private readonly statements = new Prepared<string, Named>();
  private readonly portals = new Prepared<
    string,
    { statement: Statement; named: Named; parameters?: string[] }
  >();
  private hasMessage = false;
  private hasCompletion = false;
  /** The client has asked for encryption, and the server's next byte says yes or no. */
  private awaitsConsent = false;
  private tls: TlsDecoder | undefined;
  /** After an error the server skips the client's messages until a Sync. */
  private isSkipping = false;
  private isCopyingIn = false;
  private rowsSeen = 0;
  private time = 0;

  constructor(private readonly options: DecoderOptions) {
    this.client = new Framer(options.isJoined ? FROM_CLIENT : BEFORE_LOGIN);
  }

  get isPlausible(): boolean {
    return this.hasMessage && this.client.isBetweenMessages;
  }

  get isIdle(): boolean {
    return this.due.length === 0 && this.server.isBetweenMessages;
  }

  get heldBytes(): number {
    const { client, server, statements, portals, tls } = this;
    const framed = client.heldBytes + server.heldBytes + (tls?.heldBytes ?? 0);
    return framed + statements.heldBytes + portals.heldBytes + this.dueBytes;
  }

  private expect(type: Due['type'], size: number, named?: Named, request?: Request): void {
    const due = { type, named, request, size: CALL_BYTES + size };
    if (request) this.options.calls.begin(request);
    this.isSkipping &&= type !== 'S';
    if (this.isSkipping) return this.end(due, { error: NOT_RUN });
    this.due.push(due);
    this.dueBytes += due.size;
  }

  /** Takes the message that the server is answering, which must be of one of these types. */
  private take(types: string): Due {
    const due = this.due.shift();
    check(due && types.includes(due.type));
    this.dueBytes -= due.size;
    return due;
  }

  private end({ request, named }: Due, outcome: Due['outcome']): void {
    if (!request) return;
    // An earlier Parse of the pipeline may have been refused meanwhile.
    if (named && named.statement.text !== request.text) {
      Object.assign(request, sqlRequest('postgres', named.statement, request.parameters));
    }
    this.options.calls.end(request, { time: this.time, ...outcome });
  }

  /** Reports an error that no Execute or Query has caused, such as a refused login or a failed commit. */
  private endAlone(statement: Statement, error: string): void {
    const request = sqlRequest('postgres', statement);
    this.options.calls.begin(request);
    this.options.calls.end(request, { time: this.time, error });
  }

  private readStartup(message: Buffer): void {
    const code = message.readUInt32BE(4);
    const isLogin = code >>> 16 === 3;
    check(!isLogin || message.includes('user\0'));
    this.isCertain = true;
    this.awaitsConsent = code === STARTUP.tls || code === STARTUP.gss;
    if (!isLogin) return;
    this.client.framing = FROM_CLIENT;
    this.expect('S', 0, { statement: { text: '(login)' } });
  }

  private readBind(fields: Cursor, size: number): void {
    const portal = fields.string();
    const named = this.statements.get(fields.string()) ?? { statement: UNKNOWN_STATEMENT };
    const parameters = this.options.keeps.parameters ? readParameters(fields) : undefined;
    const keptBytes = parameters ? 2 * size : 0;
    this.portals.set(portal, { statement: named.statement, named, parameters }, keptBytes);
    this.expect('B', 0, named);
  }

  private fromClient(message: Buffer, size: number): void {
    const type = String.fromCharCode(message.readUInt8());
    const fields = new Cursor(message, HEADER);
    const isCut = size > message.length;
    if (type === 'Q') {
      const statement = toStatement(fields.string(isCut));
      check(fields.left === 0);
      this.expect('Q', message.length, { statement }, sqlRequest('postgres', statement));
    } else if (type === 'P') {
      const name = fields.string();
      const statement = toStatement(fields.string(isCut));
      check(isCut || 4 * fields.bigEndian(2) === fields.left);
      const named = { statement, before: name ? this.statements.get(name)?.statement : undefined };
      if (!this.isSkipping || !name) this.statements.set(name, named, named.before?.text.length);
      this.expect('P', message.length, named);
    } else if (type === 'B') {
      this.readBind(fields, message.length);
    } else if (type === 'E') {
      const { named = { statement: UNKNOWN_STATEMENT }, parameters } =
        this.portals.get(fields.string()) ?? {};
      check(fields.left === 4);
      const keptBytes = parameters?.join('').length ?? 0;
      this.expect('E', keptBytes, named, sqlRequest('postgres', named.statement, parameters));
    } else if (type === 'D' || type === 'C') {
      const what = fields.take(1).toString();
      const name = fields.string();
      check(fields.left === 0 && (what === 'S' || what === 'P'));
      const table = what === 'S' ? this.statements : this.portals;
      this.expect(
        type,
        0,
        what === 'S' ? this.statements.get(name) : this.portals.get(name)?.named,
      );
      if (type === 'C' && !this.isSkipping) table.delete(name);
    } else if (type === 'F') {
      this.expect('Q', 0, undefined, sqlRequest('postgres', { text: '(a function call)' }));
    } else if (type === 'c' || type === 'f') {
      this.isCopyingIn = false;
    } else if (type !== 'd' && type !== 'p') {
      check(size === HEADER);
      if (type === 'S' && !this.isCopyingIn) this.expect('S', 0);
    }
    // The others have no form that would tell them from noise.
    this.hasMessage ||= !'dpf'.includes(type);
  }

  /** Fails the message that was due, and all that the server now skips. */
  private failPipeline(failed: Due, error: string): void {
    const skipped = [failed];
    while (this.due.first && this.due.first.type !== 'S') skipped.push(this.take('PBDCEQ'));
    this.isSkipping = this.due.length === 0;
    const culprit = skipped.find(({ request, named }) => request && named === failed.named);
    if (!culprit) this.endAlone(failed.named?.statement ?? UNKNOWN_STATEMENT, error);
    for (const due of skipped) this.end(due, { error: due === culprit ? error : NOT_RUN });
    for (const { type, named } of skipped) {
      if (type === 'P' && named) named.statement = named.before ?? UNKNOWN_STATEMENT;
    }
  }

  private readFailure(message: Buffer): void {
    const { code = '', message: text } = readError(message);
    const { first } = this.due;
    const error = sqlError(code, text, first?.named?.statement);
    this.isCopyingIn = false;
    if (!first) {
      check(this.isCertain || this.hasMessage);
      this.endAlone({ text: '(the connection)' }, error);
    } else if (first.type === 'S') {
      // With no statement before the Sync, the error may be that of one which was sent before the trace began.
      check(first.named ?? this.hasCompletion);
      this.endAlone(first.named?.statement ?? { text: '(commit)' }, error);
    } else if (first.type === 'Q') {
      first.outcome = { error };
    } else {
      this.failPipeline(this.take('PBDCE'), error);
    }
  }

  /** `tag` is the server's word for what it has done, such as `INSERT 0 3`. */
  private readCompletion(tag: string): void {
    const { first } = this.due;
    const counted = Number(tag.slice(tag.lastIndexOf(' ') + 1) || NaN);
    // The tag of a portal's last part counts only that part, and some tags count nothing.
    const rows = this.rowsSeen || (Number.isInteger(counted) ? counted : undefined);
    this.rowsSeen = 0;
    this.hasCompletion = true;
    // SQL can give a name that was prepared with Parse to another statement.
    if (tag === 'PREPARE') this.forgetNamedIn(first?.named?.statement);
    if (first?.type !== 'Q') return this.end(this.take('E'), { rows });
    if (rows !== undefined) first.outcome = { rows: (first.outcome?.rows ?? 0) + rows };
  }

  private forgetNamedIn(statement: Statement | undefined): void {
    for (const [, name = ''] of statement?.text.matchAll(/\bprepare\s+"?(\w+)/gi) ?? []) {
      this.statements.delete(name);
      this.statements.delete(name.toLowerCase());
    }
  }

  private fromServer(message: Buffer): void {
    const type = String.fromCharCode(message.readUInt8());
    const { first } = this.due;
    const acknowledged = ACKNOWLEDGED[type];
    if (acknowledged) {
      this.take(acknowledged);
    } else if (type === 'D') {
      check(first?.request);
      this.rowsSeen++;
    } else if (type === 'T') {
      if (first?.type !== 'Q') this.take('D');
    } else if (type === 'C') {
      this.readCompletion(new Cursor(message, HEADER).string());
    } else if (type === 'I' || type === 's') {
      this.readCompletion('');
    } else if (type === 'E') {
      this.rowsSeen = 0;
      this.readFailure(message);
    } else if (type === 'Z') {
      const due = this.take('QS');
      this.end(due, due.outcome);
    } else if (type === 'G') {
      this.beginCopy();
    } else {
      // A replication stream is no call.
      check(type !== 'W');
    }
  }

  /** The server ignores a Sync while it copies in, and libpq has sent one already. */
  private beginCopy(): void {
    this.isCopyingIn = true;
    if (this.due.first?.type !== 'E' || this.due.length !== 2) return;
    const execute = this.take('E');
    this.take('S');
    this.due.push(execute);
    this.dueBytes += execute.size;
  }

  read(piece: Piece): void {
    if (this.tls) return this.tls.read(piece);
    const { data, isFromClient } = piece;
    this.time = piece.time;
    if (isFromClient) {
      this.client.read(data, (message, size) => {
        if (this.client.framing === BEFORE_LOGIN) this.readStartup(message);
        else this.fromClient(message, size);
        return false;
      });
    } else if (this.awaitsConsent) {
      const answer = data.toString('latin1', 0, 2);
      check(answer === 'S' || answer === 'N');
      this.awaitsConsent = false;
      if (answer === 'S') this.tls = new TlsDecoder(this.options);
    } else {
      check(this.isCertain || this.hasMessage);
      this.server.read(data, (message) => {
        this.fromServer(message);
        return false;
      });
    }
  }

  wait(now: number): boolean {
    return this.tls?.wait(now) ?? false;
  }

  finish(cause: 'closed' | 'stopped', time: number): void {
    this.tls?.finish(cause);
    // A fatal error is followed by no ReadyForQuery.
    const { first } = this.due;
    this.time = time;
    if (first?.outcome?.error) this.end(this.take('Q'), first.outcome);
  }
}

export const postgres: Protocol = {
  mayBegin: (byte, isFromClient, isJoined) =>
    isFromClient && (isJoined ? 'QPBDECSX'.includes(String.fromCharCode(byte)) : byte === 0),
  decoder: (options) => new PostgresDecoder(options),
};
