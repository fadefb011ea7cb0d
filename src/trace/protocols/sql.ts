// What PostgreSQL and MySQL share: statements, their passwords, and the ones that a connection has prepared.
import type { CallProtocol } from '../../model/api';
import { CALL_BYTES, traceIdOf, type Request } from './protocol';

/** The statements that can hold an account's password. In others, `password` is likely a column. */
const ABOUT_ACCOUNT =
  /\b(?:(?:create|alter|replace)\s+(?:user|role|group|server|subscription)|grant|change\s+(?:master|replication)|start\s+(?:slave|replica|group_replication))\b|\bdblink/i;
const BEFORE_PASSWORD = /password\b|\bidentified\b|:\/\//i;
const UNTIL_QUOTE_OF_USER = /^\s*(?:create|alter)\s+(?:user|role)\b[^'$]*(?=['$])/i;

export interface Statement {
  text: string;
  /** The text had a password, which an error or a parameter may repeat. */
  hadPassword?: boolean;
  isUnknown?: boolean;
}

export const UNKNOWN_STATEMENT: Statement = {
  text: '(a statement that was prepared before the trace began)',
  isUnknown: true,
};

/** Hides all that follows the first word about a password, since each server quotes in its own ways. */
export function toStatement(text: string): Statement {
  const at = BEFORE_PASSWORD.exec(text);
  if (!at) {
    // The word may have been mistyped, or forgotten.
    const [start] = UNTIL_QUOTE_OF_USER.exec(text) ?? [];
    return start ? { text: `${start}***`, hadPassword: true } : { text };
  }
  const setsPassword = /\bset\s+password\b/i.test(text) && !/\bupdate\b/i.test(text);
  if (!setsPassword && !ABOUT_ACCOUNT.test(text)) return { text };
  return { text: `${text.slice(0, at.index + at[0].length)} ***`, hadPassword: true };
}

export function sqlRequest(
  protocol: CallProtocol,
  { text, hadPassword, isUnknown }: Statement,
  parameters?: string[],
): Request {
  return {
    protocol,
    text,
    // sqlcommenter adds this in a comment.
    traceId: traceIdOf(/traceparent='([\da-f-]{55})'/.exec(text)?.[1]),
    parameters: hadPassword ? undefined : parameters,
    isPartlyUnknown: isUnknown,
  };
}

export function sqlError(code: string, message: string, statement?: Statement): string {
  return statement?.hadPassword ? `ERROR ${code}` : `ERROR ${code}: ${message}`;
}

/** The prepared statements or the portals of one connection, with a count of their size. */
export class Prepared<Key, Value extends { statement: Statement }> {
  heldBytes = 0;
  private readonly values = new Map<Key, { value: Value; size: number }>();

  get(key: Key): Value | undefined {
    return this.values.get(key)?.value;
  }

  /** `extraBytes` is the size of what the value holds besides its statement. */
  set(key: Key, value: Value, extraBytes: number = 0): void {
    this.delete(key);
    const size = CALL_BYTES + String(key).length + value.statement.text.length + extraBytes;
    this.values.set(key, { value, size });
    this.heldBytes += size;
  }

  delete(key: Key): void {
    this.heldBytes -= this.values.get(key)?.size ?? 0;
    this.values.delete(key);
  }

  clear(): void {
    this.values.clear();
    this.heldBytes = 0;
  }
}
