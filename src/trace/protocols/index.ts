import { http1, http2 } from './http';
import { mysql } from './mysql';
import { postgres } from './postgres';
import type { Protocol } from './protocol';
import { redis } from './redis';
import { tls } from './tls';

/** Each of these tries to read a connection, until one is sure. */
export const PROTOCOLS: readonly Protocol[] = [http1, http2, postgres, mysql, redis, tls];
