import { InvalidError } from '../../model/errors';
import { quote } from '../../util/text';

interface Allowed {
  side: 'listen' | 'connect';
  takesNumber: boolean;
  tcpOnly: boolean;
}

const socketNumber: Allowed = { side: 'listen', takesNumber: true, tcpOnly: false };
const tcpNumber: Allowed = { ...socketNumber, tcpOnly: true };
const tcpSwitch: Allowed = { ...tcpNumber, takesNumber: false };
const connectNumber: Allowed = { ...tcpNumber, side: 'connect' };

/**
 * The socat options that a user may give. Their values are digits alone, so no option can name a
 * program or a file, or hold socat syntax.
 */
const ALLOWED = new Map<string, Allowed>(
  Object.entries({
    backlog: tcpNumber,
    'connect-timeout': connectNumber,
    crnl: tcpSwitch,
    interval: connectNumber,
    keepalive: tcpSwitch,
    keepcnt: tcpNumber,
    keepidle: tcpNumber,
    keepintvl: tcpNumber,
    linger: tcpNumber,
    'max-children': socketNumber,
    mss: tcpNumber,
    nodelay: tcpSwitch,
    rcvbuf: socketNumber,
    retry: connectNumber,
    reuseaddr: tcpSwitch,
    sndbuf: socketNumber,
    tos: socketNumber,
    ttl: socketNumber,
  }),
);

export function parseSocatOption(option: string): Allowed {
  const [name = '', ...values] = option.split('=');
  const allowed = ALLOWED.get(name);
  if (!allowed) {
    const hint = `These are: ${[...ALLOWED.keys()].join(', ')}.`;
    throw new InvalidError(`the socat option ${quote(name)} is not one of those allowed`, hint);
  }
  if (!(allowed.takesNumber ? /^\d{1,9}$/ : /^[01]?$/).test(values.join('='))) {
    const hint = `Write ${name}=${allowed.takesNumber ? 'NUMBER' : '0 or 1'}.`;
    throw new InvalidError(`the socat option ${quote(option)} has a bad value`, hint);
  }
  return allowed;
}
