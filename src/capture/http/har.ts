// HAR 1.2, the format in which browsers' developer tools save and open requests.
import { isUtf8 } from 'node:buffer';
import { version } from '../../../package.json';
import type { Body } from './bodies';
import { asText, durationOf, headerOf, HTTP2, type Exchange, type Message } from './message';

/** A HAR file is HAR_START, then the entries with commas between them, then HAR_END. */
export const HAR_START = `{"log":{"version":"1.2","creator":{"name":"Portside","version":"${version}"},"entries":[`;
export const HAR_END = '\n]}}\n';

/** The comments on a body, which `replay` reads again. */
export const CUT_BODY = 'This is only the start of the body.';
export const ENCODED_BODY = 'It could not be decompressed.';

interface Pair {
  name: string;
  value: string;
}

function headersOf({ headers }: Message): Pair[] {
  return headers.flatMap((name, at) =>
    at % 2 === 0 ? { name: asText(name), value: asText(headers[at + 1] ?? '') } : [],
  );
}

function cookie(text: string): Pair {
  const [name = '', ...value] = text.split('=');
  return { name: name.trim(), value: value.join('=').trim() };
}

function cookiesOf(headers: Pair[]): Pair[] {
  return headers.flatMap(({ name, value }) => {
    if (name.toLowerCase() === 'cookie') return value.split(';').map(cookie);
    return name.toLowerCase() === 'set-cookie' ? cookie(value.split(';')[0] ?? '') : [];
  });
}

/** Returns a valid URL for the request, whatever Host and path the client has sent. */
function urlOf({ request, server }: Exchange): URL {
  const { url } = request;
  const path = asText(url.startsWith('/') ? url : '/');
  const candidates = [
    ...(/^https?:/i.test(url) ? [asText(url)] : []),
    ...[headerOf(request, ':authority'), headerOf(request, 'host'), server].map(
      (host) => `http://${host ?? ' '}${path}`,
    ),
  ];
  return new URL(candidates.find((each) => URL.canParse(each)) ?? `http://unknown${path}`);
}

/** Formats a URL, and escapes the characters that `URL` leaves alone but HAR's schema forbids. */
function toStrictUrl({ origin, pathname, search }: URL): string {
  const forbidden = /[^\w.~!$&'()*+,;=:@/?%-]|%(?![\da-f]{2})/gi;
  const escape = (text: string): string => text.replace(forbidden, encodeURIComponent);
  return origin.replace(/["`{}]/g, encodeURIComponent) + escape(pathname + search);
}

function contentOf(message: Message, { data, isCut, isEncoded }: Body): Record<string, unknown> {
  const remarks = [(isCut || !message.isComplete) && CUT_BODY, isEncoded && ENCODED_BODY].filter(
    Boolean,
  );
  return {
    mimeType: asText(headerOf(message, 'content-type') ?? ''),
    ...(isUtf8(data)
      ? { text: data.toString() }
      : { text: data.toString('base64'), encoding: 'base64' }),
    ...(remarks.length > 0 && { comment: remarks.join(' ') }),
  };
}

function commonOf(message: Message): Record<string, unknown> {
  const headers = headersOf(message);
  return {
    httpVersion: message.version,
    headers,
    cookies: cookiesOf(headers),
    headersSize: message.version === HTTP2 ? -1 : message.head.length,
    bodySize: message.bodySize,
  };
}

/** The response that browsers write for a request that got no answer. */
const NO_RESPONSE = {
  status: 0,
  statusText: '',
  httpVersion: '',
  headers: [],
  cookies: [],
  content: { size: 0, mimeType: '' },
  redirectURL: '',
  headersSize: -1,
  bodySize: -1,
};

export function harEntry(exchange: Exchange, sent: Body, received?: Body): object {
  const { request, response, connection, client, server } = exchange;
  const url = urlOf(exchange);
  const time = durationOf(exchange);
  const receive = response ? Math.min(time, response.endTime - response.startTime) : 0;
  const send = Math.min(time - receive, request.endTime - request.startTime);
  return {
    startedDateTime: new Date(request.startTime).toISOString(),
    time,
    request: {
      method: request.method,
      url: toStrictUrl(url),
      ...commonOf(request),
      queryString: Array.from(url.searchParams, ([name, value]) => ({ name, value })),
      ...(request.bodySize > 0 && { postData: contentOf(request, sent) }),
    },
    response:
      response && received
        ? {
            status: response.status,
            statusText: asText(response.statusText),
            ...commonOf(response),
            content: { size: received.data.length, ...contentOf(response, received) },
            redirectURL: asText(headerOf(response, 'location') ?? ''),
          }
        : NO_RESPONSE,
    cache: {},
    timings: { send, wait: time - send - receive, receive },
    connection,
    comment: `${client} > ${server}`,
  };
}
