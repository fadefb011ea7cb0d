// Redis answers each command in turn. Between its answers, a subscriber also gets messages.
import { getKeyIndexes, list } from '@ioredis/commands';
import {
  CALL_BYTES,
  check,
  formatParameter,
  type Decoder,
  type DecoderOptions,
  type Piece,
  type Protocol,
  type Request,
} from './protocol';
import { Queue } from '../../util/queue';
import { RespReader, type Value, type Word } from './resp';

const COMMANDS = new Set(list);
const ARRAY = '*'.charCodeAt(0);
const PUSH = '>'.charCodeAt(0);
const SUBSCRIPTION = /^[ps]?(?:un)?subscribe$/;
/** The commands of modules, such as JSON.GET, which mostly have their key first. */
const OF_MODULE = /^[a-z]+\.[a-z_.]+$/;
/** The commands whose second word says what they do. */
const GROUPS = new Set(
  'acl client cluster command config debug function latency memory module object pubsub script sentinel slowlog xgroup xinfo'.split(
    ' ',
  ),
);
/** The commands whose arguments can hold a password. */
const WITH_PASSWORD = new Set(['auth', 'hello', 'acl', 'config', 'migrate', 'sentinel']);
/** The commands after which answers no longer follow their requests. */
const ENDS_ORDER = /^(?:MONITOR|P?SYNC|CLIENT REPLY)$/;
/** The number of words in each kind of message. The channel is the last but one. */
const MESSAGE_WORDS = new Map([
  ['message', 3],
  ['smessage', 3],
  ['pmessage', 4],
]);

interface Due {
  name: string;
  request: Request;
  /** A subscription gets an answer for each of its channels. */
  answersLeft: number;
  size: number;
}

const textOf = ({ bytes, size }: Word): string => formatParameter(bytes, size);
const nameOf = ({ words: [first] }: Value): string =>
  first && first.size <= 32 ? first.bytes.toString('latin1').toLowerCase() : '';

/** Returns the arguments that a summary shows: a subcommand, keys or channels. */
function subjectOf(name: string, args: string[]): string[] {
  const [first = ''] = args;
  if (GROUPS.has(name)) return /^[a-z-]+$/i.test(first) ? [first.toUpperCase()] : [];
  if (WITH_PASSWORD.has(name)) return [];
  if (SUBSCRIPTION.test(name)) return args;
  if (OF_MODULE.test(name) || ['publish', 'spublish', 'select'].includes(name)) {
    return args.slice(0, 1);
  }
  if (!COMMANDS.has(name)) return [];
  // The library counts up to the number of keys that a command claims to have, so large numbers are hidden from it.
  const bounded = args.map((each) => (Number(each) > args.length ? String(args.length) : each));
  return getKeyIndexes(name, bounded).flatMap((at) => args[at] ?? []);
}

/** Redis repeats the arguments of a command that it refuses, and those of a mistyped AUTH hold a password. */
function errorOf({ name }: Due, error: string): string {
  const quotesArguments = WITH_PASSWORD.has(name) || !COMMANDS.has(name);
  return (quotesArguments && /^[^'`]*(?=['`])/.exec(error)?.[0].trimEnd()) || error;
}

class RedisDecoder implements Decoder {
  isCertain = false;
  private readonly client: RespReader;
  private readonly server = new RespReader((value) => this.readAnswer(value));
  private readonly due = new Queue<Due>();
  private dueBytes = 0;
  /** Plain words could be another protocol's, so they count only once Redis has answered them. */
  private hasEvidence = false;
  private time = 0;

  constructor(private readonly options: DecoderOptions) {
    this.client = new RespReader((value) => this.readCommand(value), !options.isJoined);
  }

  get isPlausible(): boolean {
    return this.hasEvidence && this.client.isBetweenValues;
  }

  get isIdle(): boolean {
    return this.due.length === 0 && this.server.isBetweenValues;
  }

  get heldBytes(): number {
    return this.client.heldBytes + this.server.heldBytes + this.dueBytes;
  }

  private readCommand(value: Value): void {
    const { keeps, isJoined, calls } = this.options;
    const name = nameOf(value);
    const isKnown = COMMANDS.has(name) || OF_MODULE.test(name);
    const isArray = value.type === '*';
    check(value.isFlat && value.wordCount > 0);
    check(isKnown || this.hasEvidence || (isArray && !isJoined));
    this.hasEvidence ||= isArray;
    this.isCertain ||= isArray && !isJoined;
    const args = value.words.slice(1).map(textOf);
    const shownName = /^[\w.|-]+$/.test(name) ? name.toUpperCase() : '(no command)';
    const text = [shownName, ...subjectOf(name, args)].join(' ');
    check(!ENDS_ORDER.test(text));
    const showsArguments = keeps.parameters && isKnown && !WITH_PASSWORD.has(name);
    const parameters = showsArguments ? args : undefined;
    if (value.wordCount > value.words.length) parameters?.push('…');
    const request: Request = { protocol: 'redis', text, parameters };
    const size = CALL_BYTES + text.length + (parameters?.join('').length ?? 0);
    const answersLeft = SUBSCRIPTION.test(name) ? value.wordCount - 1 : 1;
    this.due.push({ name, request, answersLeft, size });
    this.dueBytes += size;
    calls.begin(request);
  }

  private readMessage({ words }: Value): void {
    const { calls, keeps } = this.options;
    const [channel = '', payload = ''] = words.slice(-2).map(textOf);
    const parameters = keeps.parameters ? [payload] : undefined;
    const text = `message on ${channel}`;
    const request: Request = { protocol: 'redis', text, parameters, isPushed: true };
    this.hasEvidence = true;
    calls.begin(request);
    calls.end(request, { time: this.time });
  }

  private readAnswer(value: Value): void {
    const due = this.due.first;
    const kind = nameOf(value);
    // In RESP 2 a message is an array, and a subscriber can send no command whose answer looks the same.
    const mayBeSubscriber =
      !due || SUBSCRIPTION.test(due.name) || /^(?:ping|quit|reset)$/.test(due.name);
    const isPush = value.type === '>' || (value.type === '*' && mayBeSubscriber);
    if (isPush && MESSAGE_WORDS.get(kind) === value.wordCount) return this.readMessage(value);
    // Other pushes answer nothing: an invalidation, or one more channel of an UNSUBSCRIBE that named none.
    const isAside = kind !== due?.name && (value.type === '>' || SUBSCRIPTION.test(kind));
    if (isPush && isAside) return;
    check(due);
    this.isCertain ||= !this.options.isJoined;
    this.hasEvidence = true;
    if (--due.answersLeft > 0 && value.error === undefined) return;
    this.due.shift();
    this.dueBytes -= due.size;
    const error = value.error && errorOf(due, value.error);
    this.options.calls.end(due.request, { time: this.time, error });
  }

  read({ data, isFromClient, time }: Piece): void {
    this.time = time;
    if (isFromClient) return this.client.read(data);
    // With no command before it, an answer shows that the connection is read from the wrong place.
    check(this.hasEvidence || this.due.length > 0 || this.client.isBetweenValues);
    this.server.read(data);
  }
}

export const redis: Protocol = {
  mayBegin(byte, isFromClient, isJoined) {
    if (!isFromClient) return isJoined && (byte === ARRAY || byte === PUSH);
    return byte === ARRAY || (!isJoined && /[a-z]/i.test(String.fromCharCode(byte)));
  },
  decoder: (options) => new RedisDecoder(options),
};
