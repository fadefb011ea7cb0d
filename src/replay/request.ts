// A recorded request, as it can be sent again.
import { validateHeaderName, validateHeaderValue } from 'node:http';
import { CUT_BODY, ENCODED_BODY } from '../capture/http/har';
import { UNKNOWN_HEADER } from '../capture/http/http2/headers';
import { tryOrUndefined } from '../model/errors';
import type { HarEntry } from './har-file';

/** These describe one connection or one framing of the body, and a new request has its own. */
const OF_CONNECTION =
  /^(?::.*|host|connection|proxy-connection|keep-alive|transfer-encoding|content-length|expect|upgrade|http2-settings)$/i;

export interface Outgoing {
  method: string;
  /** The value of `Host`. */
  host: string;
  /** The path, with its query. */
  path: string;
  headers: [name: string, value: string][];
  body: Buffer;
  isHttp2: boolean;
}

export function headerIn(
  headers: HarEntry['request']['headers'],
  wanted: string,
): string | undefined {
  return headers.find(({ name }) => name.toLowerCase() === wanted)?.value;
}

/** Node sends a character of a header as one byte, and HAR has them as UTF-8. */
export const asBytes = (text: string): string => Buffer.from(text).toString('latin1');

function isValidHeader(name: string, value: string): boolean {
  const validate = (): true => {
    validateHeaderName(name);
    validateHeaderValue(name, asBytes(value));
    return true;
  };
  return tryOrUndefined(validate) ?? false;
}

/** Returns the body, or why it cannot be had whole. */
function bodyOf({ headers, bodySize, postData }: HarEntry['request']): Buffer | string {
  const body = Buffer.from(
    postData?.text ?? '',
    postData?.encoding === 'base64' ? 'base64' : 'utf8',
  );
  if (postData?.comment?.includes(CUT_BODY)) return 'its body was cut short';
  // A browser leaves out the files of a form, and mangles other bytes that are no text.
  const declared = Number(headerIn(headers, 'content-length') ?? bodySize ?? -1);
  const wasDecoded = body.length > 0 && isDecoded({ headers, postData });
  return declared <= 0 || declared === body.length || wasDecoded
    ? body
    : 'the file does not have its whole body';
}

/** Whether the file has the body decompressed, so that it must be sent without its Content-Encoding. */
function isDecoded({
  headers,
  postData,
}: Pick<HarEntry['request'], 'headers' | 'postData'>): boolean {
  const encoding = headerIn(headers, 'content-encoding') ?? 'identity';
  return encoding.toLowerCase() !== 'identity' && !postData?.comment?.includes(ENCODED_BODY);
}

/** Returns the request to send, or why there is none. */
export function toOutgoing({ request }: HarEntry, url: URL): Outgoing | string {
  const { method, httpVersion, headers: all } = request;
  if (!method || headerIn(all, UNKNOWN_HEADER) !== undefined) {
    return 'some of its headers were sent before the trace began';
  }
  const upgrade = headerIn(all, 'upgrade')?.toLowerCase() ?? 'h2c';
  if (method.toUpperCase() === 'CONNECT' || upgrade !== 'h2c') return 'it opens another protocol';
  const body = bodyOf(request);
  if (typeof body === 'string') return body;
  const headers = all
    .filter(({ name }) => !OF_CONNECTION.test(name))
    .filter(({ name }) => name.toLowerCase() !== 'content-encoding' || !isDecoded(request))
    .map(({ name, value }): [string, string] => [name, value]);
  if (!isValidHeader(method, '') || !headers.every((header) => isValidHeader(...header))) {
    return 'its method or one of its headers is not valid';
  }
  // A browser's HTTP/2 ran in TLS, and tells nothing of what a plain port takes.
  const isHttp2 = url.protocol === 'http:' && /^(?:http\/2|h2)/i.test(httpVersion ?? '');
  return { method, host: url.host, path: url.pathname + url.search, headers, body, isHttp2 };
}
