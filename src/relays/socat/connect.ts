import resolve from '../names/resolve.sh?raw';
import address from './address.sh?raw';
import connect from './connect.sh?raw';
import shortcut from './shortcut.sh?raw';

/** Keep-alive notices a dead peer after a minute of silence, which frees its socat process. */
export const TCP_OPTIONS = ['nodelay', 'keepalive', 'keepidle=30', 'keepintvl=10', 'keepcnt=3'];

/**
 * socat's flags for a stream. -b is the buffer's size: socat blocks in its writes, so more than 128 KiB
 * deadlocks full-duplex traffic on a Unix socket. -t is how long an answer may stay silent after the other
 * side has finished sending: 23 days, which is about the most that socat can count.
 */
export const STREAM_FLAGS = '-b 131072 -t 2000000';

export const CONNECT_ENVIRONMENT = {
  PORTSIDE_CONNECT: [address, resolve, shortcut, connect].join('\n'),
};

export const INSTALL_CONNECT = `install_connect() { [ -e /tmp/connect.sh ] || printf '%s\\n' "$PORTSIDE_CONNECT" >/tmp/connect.sh; }`;
