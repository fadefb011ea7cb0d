import { normalAddress } from '../model/addresses';
import { PortsideError } from '../model/errors';
import { requestedPorts } from '../model/spec';
import type { Kind } from './kind';

export const listen: Kind = {
  name: 'listen',
  listens: 'host',
  sendsTo: 'log',
  usage: {
    summary: 'record what arrives on a host port',
    examples: [
      'listen 9000 --attach',
      'listen 9000-9010 0.0.0.0:514/udp',
      'listen --ports-file ports.txt',
    ],
  },
  defaultName: (_, port) => ['listen', port],
  // `listen` has no destination port, so ADDRESS:PORT stands for ADDRESS:PORT:PORT.
  readMapping: (mapping) =>
    mapping.replace(/^([\d.]+|\[.*\]):([\d-]+)(?=\/|$)/, (whole, host: string, port: string) =>
      normalAddress(host) ? `${whole}:${port}` : whole,
    ),
  rules: (spec) => [
    ['kind', spec.to_tls ?? spec.to_proto, 'listen has no destination to give options to'],
    [
      'ports',
      requestedPorts(spec)?.some((port) => port.listen !== 'any' && port.listen !== port.to),
      'listen has no destination port. Write PORT or ADDRESS:PORT.',
    ],
  ],
  retarget: () => {
    throw new PortsideError('that session only listens, so it has no destination to change');
  },
};
