import type { Kind } from './kind';

export const forward: Kind = {
  name: 'forward',
  listens: 'host',
  sendsTo: 'to',
  usage: {
    summary: 'open a host port to any address',
    examples: [
      'forward 6379 --to cache.example.com',
      'forward 5353:53/tcp+udp --to container/dns',
      'forward 8443:3000 --to host --tls',
    ],
    network: 'the network that knows the destination',
  },
  defaultName: (_, port) => ['forward', port],
};
