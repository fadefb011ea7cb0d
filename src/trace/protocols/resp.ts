// RESP 2 and 3, the encoding of Redis. Its clients' parsers hold each value whole, and pass over the bytes that
// end one. Here those bytes are the evidence that a connection is read from the right place.
import { check, MAX_PARAMETER_BYTES } from './protocol';

const LINE_FEED = 10;
const MAX_LINE_BYTES = 64 * 1024;
const MAX_WORDS = 64;
const MAX_DEPTH = 64;
/** The types whose line holds the length of the bytes that follow. */
const BLOBS = '$=!';
/** The types that hold others, with the number of values in each of their entries. */
const AGGREGATES: Record<string, number> = { '*': 1, '~': 1, '>': 1, '%': 2, '|': 2 };
const SIMPLE = /^(?:[+-].*|[:(][+-]?\d+|_|#[tf]|,[\w.+-]+)$/s;

/** The start of a string, and the size of the whole. */
export interface Word {
  bytes: Buffer;
  size: number;
}

/** What is kept of a value. */
export interface Value {
  /** The type's character, or `inline` for a line of plain words. */
  type: string;
  /** The first of the strings and numbers in the value, at any depth. */
  words: Word[];
  wordCount: number;
  /** The first error in the value, at any depth. */
  error?: string;
  /** The value is an array of nothing but strings, as a command is. */
  isFlat: boolean;
}

function toWord(text: string): Word {
  return { bytes: Buffer.from(text.slice(0, MAX_PARAMETER_BYTES), 'latin1'), size: text.length };
}

/** Reads the values of one direction, in bounded memory. */
export class RespReader {
  private value: Value | undefined;
  private line = '';
  /** How many values each open aggregate still lacks. */
  private readonly open: { type: string; left: number }[] = [];
  private blob: (Word & { received: number; isError: boolean }) | undefined;

  constructor(
    private readonly onValue: (value: Value) => void,
    private readonly takesInline: boolean = false,
  ) {}

  get isBetweenValues(): boolean {
    return !this.value && this.line === '';
  }

  get heldBytes(): number {
    return this.line.length + (this.value?.words.length ?? 0) * MAX_PARAMETER_BYTES;
  }

  /** Counts a value as complete, and so each aggregate that it completes. */
  private complete(value: Value): void {
    for (let inner = this.open.at(-1); inner; inner = this.open.at(-1)) {
      if (--inner.left > 0) return;
      this.open.pop();
      if (inner.type !== '|') continue;
      // An attribute only adorns the value that follows it.
      if (this.open.length === 0) this.value = undefined;
      return;
    }
    this.value = undefined;
    this.onValue(value);
  }

  private addWord(value: Value, word: Word, isError: boolean): void {
    if (isError) value.error ??= word.bytes.toString();
    if (value.wordCount++ < MAX_WORDS) value.words.push(word);
    this.complete(value);
  }

  private readInline(line: string): void {
    const all = line.split(/[ \t]/).filter(Boolean);
    const words = all.slice(0, MAX_WORDS).map(toWord);
    if (all.length > 0) {
      this.onValue({ type: 'inline', words, wordCount: all.length, isFlat: true });
    }
  }

  private readLine(text: string): void {
    const type = text.charAt(0);
    if (this.takesInline && !this.value && type !== '*') return this.readInline(text.trimEnd());
    check(text.endsWith('\r\n'));
    const line = text.slice(0, -2);
    const { blob } = this;
    const value = (this.value ??= { type, words: [], wordCount: 0, isFlat: type === '*' });
    if (blob) {
      check(line === '');
      this.blob = undefined;
      return this.addWord(value, blob, blob.isError);
    }
    value.isFlat &&= this.open.length === 0 || type === '$';
    const perEntry = AGGREGATES[type];
    if (!perEntry && !(type && BLOBS.includes(type))) {
      check(SIMPLE.test(line));
      return this.addWord(value, toWord(line.slice(1)), type === '-');
    }
    check(/^.(?:-1|\d{1,10})$/.test(line));
    const size = Number(line.slice(1));
    if (size < 0 || (perEntry && size === 0)) {
      this.complete(value);
    } else if (perEntry) {
      check(this.open.push({ type, left: size * perEntry }) <= MAX_DEPTH);
    } else {
      const kept = value.wordCount < MAX_WORDS || type === '!' ? MAX_PARAMETER_BYTES : 0;
      const bytes = Buffer.allocUnsafe(Math.min(size, kept));
      this.blob = { bytes, size, received: 0, isError: type === '!' };
    }
  }

  read(data: Buffer): void {
    for (let at = 0; at < data.length;) {
      const { blob } = this;
      const from = at;
      if (blob && blob.received < blob.size) {
        at = Math.min(from + blob.size - blob.received, data.length);
        if (blob.received < blob.bytes.length) data.copy(blob.bytes, blob.received, from, at);
        blob.received += at - from;
        continue;
      }
      at = data.indexOf(LINE_FEED, from) + 1 || data.length;
      const text = this.line + data.toString('latin1', from, at);
      check(text.length <= MAX_LINE_BYTES);
      this.line = data[at - 1] === LINE_FEED ? '' : text;
      if (this.line === '') this.readLine(text);
    }
  }
}
