import { isUtf8 } from 'node:buffer';
import { isSecretHeader } from '../model/headers';
import { printable, shellWord } from '../util/text';
import type { Sending } from './steps';

/** The variable that stands for a header's value, which is a password. */
export function variableOf(header: string): string {
  return header.toUpperCase().replace(/\W/g, '_').replace(/^\d/, '_$&');
}

/** Returns a command for any POSIX shell. `address` is a host and port that lead to the service. */
export function toCurl({ request }: Sending, address: string): string {
  const { method, host, path, headers, body, isHttp2 } = request;
  const text = body.toString();
  const isPlain = isUtf8(body) && printable(text) === text;
  const headerWords = headers.flatMap(([name, value]) => {
    if (isSecretHeader(name)) return ['-H', `${shellWord(`${name}: `)}"$${variableOf(name)}"`];
    // curl drops a header that ends with its colon.
    return ['-H', shellWord(value === '' ? `${name};` : `${name}: ${printable(value)}`)];
  });
  const hasType = headers.some(([name]) => name.toLowerCase() === 'content-type');
  const data = isPlain ? ['--data-raw', shellWord(text)] : ['--data-binary', '@-'];
  const words = [
    ...(isPlain ? [] : [`echo ${body.toString('base64')} | base64 -d |`]),
    'curl --globoff',
    ...(isHttp2 ? ['--http2-prior-knowledge'] : []),
    ...(method === 'HEAD' ? ['--head'] : ['-X', shellWord(method)]),
    shellWord(`http://${address}${path}`),
    ...(host === address ? [] : ['-H', shellWord(`Host: ${host}`)]),
    ...headerWords,
    // curl would add a form's content type.
    ...(body.length > 0 ? [...(hasType ? [] : ['-H', 'Content-Type:']), ...data] : []),
  ];
  return words.join(' ');
}
