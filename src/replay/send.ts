// Sends one request to a port of this machine, and reads its answer to the end. No redirect is followed.
import { once } from 'node:events';
import { request as requestHttp1, type IncomingMessage } from 'node:http';
import { connect as connectHttp2, type IncomingHttpHeaders } from 'node:http2';
import type { Socket } from 'node:net';
import { finished } from 'node:stream/promises';
import { groupBy } from '../util/collections';
import { asBytes, type Outgoing } from './request';
import { grpcStatusOf } from './steps';

export interface Answer {
  status: number;
  grpcStatus?: number;
}

function headersOf({ headers, body, method }: Outgoing): Record<string, string | string[]> {
  const groups = [...groupBy(headers, ([name]) => name.toLowerCase())].map(([lower, same]) => {
    const values = same.map(([, value]) => asBytes(value));
    // HTTP/2 splits a cookie header, which HTTP/1 must have in one line.
    return [
      same[0][0],
      lower === 'cookie' || values.length === 1 ? values.join('; ') : values,
    ] as const;
  });
  const hasLength = body.length > 0 || /^(?:POST|PUT|PATCH)$/.test(method);
  return {
    ...Object.fromEntries(groups),
    ...(hasLength && { 'content-length': String(body.length) }),
  };
}

async function sendHttp1(socket: Socket, outgoing: Outgoing, signal: AbortSignal): Promise<Answer> {
  const { method, host, path, body } = outgoing;
  const headers = { Host: host, ...headersOf(outgoing) };
  const request = requestHttp1({ createConnection: () => socket, method, path, headers, signal });
  // A server may answer and close before it has read the body.
  request.on('error', () => undefined).end(body);
  const [response] = (await once(request, 'response')) as [IncomingMessage];
  await finished(response.resume());
  return { status: response.statusCode ?? 0 };
}

async function sendHttp2(socket: Socket, outgoing: Outgoing, signal: AbortSignal): Promise<Answer> {
  const { method, host, path, body } = outgoing;
  const session = connectHttp2('http://localhost', { createConnection: () => socket });
  // The stream gets the session's error too.
  session.on('error', () => undefined);
  try {
    const headers = {
      ':method': method,
      ':path': path,
      ':authority': host,
      ...headersOf(outgoing),
    };
    const stream = session.request(headers, { endStream: body.length === 0, signal });
    const received: IncomingHttpHeaders = {};
    const keep = (more: IncomingHttpHeaders): unknown => Object.assign(received, more);
    if (body.length > 0) stream.end(body);
    await finished(stream.on('response', keep).on('trailers', keep).resume(), { writable: false });
    if (!(':status' in received)) throw new Error('the connection ended with no answer');
    return {
      status: Number(received[':status']),
      grpcStatus: grpcStatusOf(received['grpc-status']),
    };
  } finally {
    session.destroy();
  }
}

export function send(socket: Socket, outgoing: Outgoing, signal: AbortSignal): Promise<Answer> {
  return (outgoing.isHttp2 ? sendHttp2 : sendHttp1)(socket, outgoing, signal);
}
