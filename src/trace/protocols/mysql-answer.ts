// MySQL's answer to one command. Its form depends on options that were agreed at the login, which may be older
// than the trace, so each packet is told by its own bytes.
import { Cursor } from './cursor';
import { lengthEncoded } from './mysql-values';
import { check } from './protocol';

export const PACKET = { ok: 0, localFile: 0xfb, end: 0xfe, error: 0xff } as const;
/** A payload of this size goes on in the next packet. */
export const FULL_PACKET = 0xff_ffff;
/** The size of the old EOF packet. The OK packet that replaced it is longer. */
const EOF_BYTES = 5;
const STATUS = { moreResults: 0x08, cursorExists: 0x40 } as const;
/** MariaDB reports progress as an error with this code. */
const PROGRESS = 0xffff;
const CATALOG = Buffer.from('\x03def');

/** The form that a command's answer begins with. */
export type AnswerForm = 'result' | 'prepared' | 'rows' | 'login' | 'text';

export function isEof(payload: Buffer): boolean {
  return payload[0] === PACKET.end && payload.length === EOF_BYTES;
}

export class MysqlAnswer {
  rows: number | undefined;
  error: { code: string; message: string } | undefined;
  prepared: { id: number; parameterCount: number } | undefined;
  /** The server has asked for a file, or for a further step of a login. */
  awaitsClient = false;
  private expected: AnswerForm | 'definitions' | 'eof-or-rows';
  private definitionsLeft = 0;

  constructor(private readonly form: AnswerForm) {
    this.expected = form;
  }

  private count(rows: number): void {
    this.rows = (this.rows ?? 0) + rows;
  }

  /** Reads the packet that ends a result, and returns whether it also ends the answer. */
  private readEnd(payload: Buffer): boolean {
    const fields = new Cursor(payload, 1);
    if (isEof(payload)) {
      fields.take(2);
    } else {
      this.count(lengthEncoded(fields));
      lengthEncoded(fields);
    }
    this.expected = 'result';
    return (fields.littleEndian(2) & STATUS.moreResults) === 0;
  }

  private readResultStart(payload: Buffer): boolean {
    if (payload[0] === PACKET.ok || payload[0] === PACKET.end) return this.readEnd(payload);
    // The client now sends the file, and the result follows.
    this.awaitsClient = payload[0] === PACKET.localFile;
    if (this.awaitsClient) return false;
    const fields = new Cursor(payload);
    const columns = lengthEncoded(fields);
    check(fields.left <= 1);
    // A server may leave out the definitions that the client has cached.
    this.definitionsLeft = fields.rest()[0] === 0 ? 0 : columns;
    this.expected = this.definitionsLeft > 0 ? 'definitions' : 'eof-or-rows';
    this.count(0);
    return false;
  }

  private readPrepared(payload: Buffer): boolean {
    const fields = new Cursor(payload);
    check(fields.littleEndian(1) === PACKET.ok);
    const id = fields.littleEndian(4);
    const columns = fields.littleEndian(2);
    const parameterCount = fields.littleEndian(2);
    this.prepared = { id, parameterCount };
    this.definitionsLeft = columns + parameterCount;
    this.expected = 'definitions';
    return this.definitionsLeft === 0;
  }

  private readDefinition(payload: Buffer): boolean {
    // An EOF may stand between a prepared statement's parameters and its columns.
    if (this.form === 'prepared' && isEof(payload)) return false;
    check(payload.subarray(0, CATALOG.length).equals(CATALOG));
    if (--this.definitionsLeft > 0) return false;
    this.expected = 'eof-or-rows';
    return this.form === 'prepared';
  }

  private readRow(payload: Buffer, size: number): boolean {
    const followsDefinitions = this.expected === 'eof-or-rows';
    this.expected = 'rows';
    // With a cursor, the client fetches the rows with later commands.
    if (followsDefinitions && isEof(payload)) {
      return (payload.readUInt16LE(3) & STATUS.cursorExists) !== 0;
    }
    if (payload[0] === PACKET.end && size < FULL_PACKET) return this.readEnd(payload);
    this.count(1);
    return false;
  }

  private readError(payload: Buffer): boolean {
    const fields = new Cursor(payload, 1);
    const code = fields.littleEndian(2);
    if (code === PROGRESS) return false;
    const text = fields.rest().toString();
    // The SQL state stands before the message.
    this.error = { code: String(code), message: text.replace(/^#\w{5}/, '') };
    this.rows = undefined;
    return true;
  }

  /** Reads the start of a payload of `size` bytes, and returns whether the answer is complete. */
  read(payload: Buffer, size: number): boolean {
    if (payload[0] === PACKET.error) return this.readError(payload);
    this.awaitsClient = this.form === 'login';
    switch (this.expected) {
      case 'result':
        return this.readResultStart(payload);
      case 'prepared':
        return this.readPrepared(payload);
      case 'definitions':
        return this.readDefinition(payload);
      case 'login':
        return payload[0] === PACKET.ok;
      case 'text':
        return true;
      default:
        return this.readRow(payload, size);
    }
  }
}
