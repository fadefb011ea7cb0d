// The protocol of MySQL and MariaDB. The server answers each command in turn.
import { Cursor } from './cursor';
import { Framer, type Framing } from './framer';
import { FULL_PACKET, isEof, MysqlAnswer, PACKET, type AnswerForm } from './mysql-answer';
import { lengthEncoded, readParameters, type ParameterList } from './mysql-values';
import {
  CALL_BYTES,
  check,
  UNREADABLE,
  type Decoder,
  type DecoderOptions,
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

const HEADER = 4;
const GREETING = 10;
const MAX_GREETING_BYTES = 1024;
const CAPABILITY = { compress: 0x20, tls: 0x800, zstd: 1 << 26 } as const;
const COMMAND = {
  quit: 0x01,
  useDatabase: 0x02,
  query: 0x03,
  changeUser: 0x11,
  prepare: 0x16,
  execute: 0x17,
  longData: 0x18,
  close: 0x19,
  fetch: 0x1c,
  bulkExecute: 0xfa,
} as const;
/** The commands that run no statement, such as a ping, with the form of their answers. Only their errors are shown. */
const CHORES: Record<number, AnswerForm> = {
  0x04: 'rows',
  0x09: 'text',
  0x0e: 'result',
  0x1a: 'result',
  0x1b: 'result',
  0x1f: 'result',
};
/** MariaDB's id for the statement that was prepared last, so that a client need not wait for the real id. */
const LAST_PREPARED = 0xffff_ffff;
/** An Execute with this flag has a count of its parameters, and may have attributes after them. */
const HAS_COUNT = 0x08;

const PACKETS: Framing = {
  headerSize: HEADER,
  sizeOf: (bytes, at) => HEADER + bytes.readUIntLE(at, 3),
};

interface Named extends ParameterList {
  statement: Statement;
  /** A parameter was sent ahead, so the next Execute lacks it. */
  hasLongData?: boolean;
}

/** A command whose answer is due. */
interface Due {
  answer: MysqlAnswer;
  statement: Statement;
  request?: Request;
  /** Set on a Prepare: what its id will mean. */
  named?: Named;
  /** The sequence number of the answer's next packet. */
  sequence: number;
}

function textOf(fields: Cursor, isCut: boolean): Statement {
  return toStatement(fields.rest().toString() + (isCut ? '…' : ''));
}

/** Skips the attributes that MySQL 8 puts before a query. No statement begins with such bytes. */
function skipAttributes(fields: Cursor, payload: Buffer): void {
  if (payload[2] !== 1) return;
  const count = lengthEncoded(fields);
  fields.take(1);
  if (count > 0) readParameters(fields, { count }, true);
}

class MysqlDecoder implements Decoder {
  isCertain = false;
  private readonly client = new Framer(PACKETS);
  private readonly server = new Framer(PACKETS);
  private readonly due = new Queue<Due>();
  private lastDue: Due | undefined;
  private dueBytes = 0;
  private readonly statements = new Prepared<number, Named>();
  private phase: 'greeting' | 'login' | 'commands';
  private hasCommand = false;
  /** Each side's last payload was full, so its next packet belongs to the same one. */
  private readonly goesOn = { client: false, server: false };
  /** The answer to a Prepare has just ended, and an EOF may follow it. */
  private mayEndPrepare = false;
  private tls: TlsDecoder | undefined;
  private time = 0;

  constructor(private readonly options: DecoderOptions) {
    this.phase = options.isJoined ? 'commands' : 'greeting';
  }

  get isPlausible(): boolean {
    return this.hasCommand && this.client.isBetweenMessages;
  }

  get isIdle(): boolean {
    return this.due.length === 0 && this.server.isBetweenMessages;
  }

  get heldBytes(): number {
    const framed = this.client.heldBytes + this.server.heldBytes + (this.tls?.heldBytes ?? 0);
    return framed + this.statements.heldBytes + this.dueBytes;
  }

  private expect(form: AnswerForm, statement: Statement, more?: Partial<Due>): void {
    this.lastDue = { answer: new MysqlAnswer(form), statement, sequence: 1, ...more };
    this.due.push(this.lastDue);
    this.dueBytes += CALL_BYTES + statement.text.length;
    if (more?.request) this.options.calls.begin(more.request);
  }

  private run(statement: Statement, parameters?: string[], form: AnswerForm = 'result'): void {
    this.expect(form, statement, { request: sqlRequest('mysql', statement, parameters) });
  }

  /** Returns an Execute's parameters, or undefined if the trace has not seen enough to read them. */
  private parametersOf(fields: Cursor, named: Named): string[] | undefined {
    const { hasLongData, count } = named;
    named.hasLongData = false;
    if (!this.options.keeps.parameters || hasLongData || count === 0) return undefined;
    try {
      const hasCount = (fields.littleEndian(1) & HAS_COUNT) !== 0;
      fields.take(4);
      const list = hasCount ? { ...named, count: lengthEncoded(fields) } : named;
      const values = readParameters(fields, list, hasCount);
      named.types = list.types;
      return values.slice(0, count);
    } catch (error) {
      if (error !== UNREADABLE) throw error;
      return undefined;
    }
  }

  /** Reads a command that begins with the id of a prepared statement. */
  private readPreparedCommand(command: number, fields: Cursor): void {
    const id = fields.littleEndian(4);
    const named = this.statements.get(id);
    const statement = named?.statement ?? UNKNOWN_STATEMENT;
    if (command === COMMAND.execute) {
      check(fields.left >= 5);
      this.run(statement, named && this.parametersOf(fields, named));
    } else if (command === COMMAND.bulkExecute) {
      this.run(statement);
    } else if (command === COMMAND.fetch) {
      this.run(statement, undefined, 'rows');
    } else if (command === COMMAND.close) {
      check(fields.left === 0);
      this.statements.delete(id);
    } else {
      check(command === COMMAND.longData);
      if (named) named.hasLongData = true;
    }
  }

  private readCommand(payload: Buffer, isCut: boolean): void {
    const fields = new Cursor(payload);
    const command = fields.littleEndian(1);
    const chore = CHORES[command];
    if (command === COMMAND.query) {
      skipAttributes(fields, payload);
      this.run(textOf(fields, isCut));
    } else if (command === COMMAND.prepare) {
      const named = { statement: textOf(fields, isCut), count: 0 };
      this.statements.set(LAST_PREPARED, named);
      this.expect('prepared', named.statement, { named });
    } else if (command === COMMAND.useDatabase) {
      this.run({ text: `USE ${fields.rest().toString()}` });
    } else if (command === COMMAND.changeUser) {
      this.statements.clear();
      this.expect('login', { text: '(login)' });
    } else if (chore) {
      this.expect(chore, { text: '(the connection)' });
    } else if (command === COMMAND.quit) {
      check(fields.left === 0);
    } else {
      this.readPreparedCommand(command, fields);
    }
    this.hasCommand = true;
  }

  /** Returns whether the client goes on in TLS. */
  private readLogin(payload: Buffer): boolean {
    const capabilities = new Cursor(payload).littleEndian(4);
    if (capabilities & CAPABILITY.tls) return true;
    check(!(capabilities & (CAPABILITY.compress | CAPABILITY.zstd)));
    this.phase = 'commands';
    this.expect('login', { text: '(login)' }, { sequence: 2 });
    return false;
  }

  private fromClient(packet: Buffer, size: number): boolean {
    check(this.phase !== 'greeting');
    const sequence = packet.readUInt8(3);
    const payload = packet.subarray(HEADER);
    const goesOn = this.goesOn.client;
    this.goesOn.client = size - HEADER === FULL_PACKET;
    if (this.phase === 'login') return this.readLogin(payload);
    // A file's packets and a login's further steps count on from the server's.
    const { first } = this.due;
    const continued = goesOn ? this.lastDue : first?.answer.awaitsClient && first;
    if (continued) {
      check(goesOn || sequence === continued.sequence);
      continued.sequence = (sequence + 1) & 0xff;
    } else {
      check(sequence === 0);
      this.readCommand(payload, size > packet.length);
    }
    return false;
  }

  private readGreeting(payload: Buffer, sequence: number): void {
    check(sequence === 0 && payload.length <= MAX_GREETING_BYTES);
    check(payload[0] === GREETING && /^\d+\.\d/.test(new Cursor(payload, 1).string()));
    this.isCertain = true;
    this.phase = 'login';
  }

  private endCommand({ answer, statement, request, named }: Due): void {
    const { calls } = this.options;
    const { rows, error, prepared } = answer;
    this.due.shift();
    this.dueBytes -= CALL_BYTES + statement.text.length;
    this.mayEndPrepare = prepared !== undefined;
    if (named && prepared) {
      named.count = prepared.parameterCount;
      this.statements.set(prepared.id, named, 8 * named.count);
    }
    if (!request && !error) return;
    const ended = request ?? sqlRequest('mysql', statement);
    if (!request) calls.begin(ended);
    const text = error && sqlError(error.code, error.message, statement);
    calls.end(ended, { time: this.time, rows, error: text });
  }

  private fromServer(packet: Buffer, size: number): void {
    const sequence = packet.readUInt8(3);
    const payload = packet.subarray(HEADER);
    if (this.phase === 'greeting') return this.readGreeting(payload, sequence);
    const { mayEndPrepare } = this;
    this.mayEndPrepare = false;
    if (mayEndPrepare && isEof(payload)) return;
    // A server says why it closes an idle connection.
    if (this.due.length === 0 && payload[0] === PACKET.error && this.isCertain) {
      this.expect('result', { text: '(the connection)' }, { sequence });
    }
    const due = this.due.first;
    check(due && sequence === due.sequence);
    due.sequence = (sequence + 1) & 0xff;
    const goesOn = this.goesOn.server;
    this.goesOn.server = size - HEADER === FULL_PACKET;
    if (!goesOn && due.answer.read(payload, size - HEADER)) this.endCommand(due);
  }

  read(piece: Piece): void {
    if (this.tls) return this.tls.read(piece);
    this.time = piece.time;
    if (!piece.isFromClient) {
      check(this.isCertain || this.hasCommand || this.phase === 'greeting');
      this.server.read(piece.data, (packet, size) => {
        this.fromServer(packet, size);
        return false;
      });
      return;
    }
    const rest = this.client.read(piece.data, (packet, size) => this.fromClient(packet, size));
    if (!rest) return;
    this.tls = new TlsDecoder(this.options);
    this.tls.read({ ...piece, data: rest });
  }

  wait(now: number): boolean {
    return this.tls?.wait(now) ?? false;
  }

  finish(cause: 'closed' | 'stopped'): void {
    this.tls?.finish(cause);
  }
}

export const mysql: Protocol = {
  // The server speaks first, and a packet begins with its length, which may be any byte.
  mayBegin: (_byte, isFromClient, isJoined) => isFromClient === isJoined,
  decoder: (options) => new MysqlDecoder(options),
};
