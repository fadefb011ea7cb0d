import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { parsePorts } from '../../src/model/ports';
import { APP, inspect } from '../support/engine';
import { run } from '../support/run';

async function dockerReads(form: string) {
  const { status, stdout: id } = await run('docker', ['create', '-p', form, APP, 'true']);
  if (status !== 0) return 'refused';
  onTestFinished(async () => void (await run('docker', ['rm', id])));
  const bindings: Record<string, { HostIp: string; HostPort: string }[]> = (await inspect(id))
    .HostConfig.PortBindings;
  return Object.entries(bindings)
    .map(([key, [binding]]) => `${binding!.HostIp} ${binding!.HostPort.replace(/^0$/, '')} ${key}`)
    .sort();
}

function portsideReads(form: string) {
  try {
    const left = (listen: ReturnType<typeof parsePorts>[0]['listen']) =>
      listen === 'any'
        ? ''
        : typeof listen === 'number'
          ? listen
          : `${listen.first}-${listen.last}`;
    return parsePorts([form])
      .map(
        ({ address = '', listen, to, protocol }) => `${address} ${left(listen)} ${to}/${protocol}`,
      )
      .sort();
  } catch {
    return 'refused';
  }
}

// A bare port is left out: to Docker it means any free port.
test('the port parser agrees with docker create -p', async () => {
  const port = fc.oneof(
    { weight: 8, arbitrary: fc.integer({ min: 1, max: 65535 }) },
    fc.constantFrom(65535, 65536),
  );
  const range = fc
    .tuple(port, fc.constantFrom(0, 0, 2, 2, 3))
    .map(([first, more]) => (more ? `${first}-${first + more}` : `${first}`));
  const address = fc.constantFrom(
    '',
    '',
    ':',
    '127.0.0.1:',
    '0.0.0.0:',
    '[::1]:',
    '[::]:',
    'name:',
  );
  const form = fc.tuple(
    address,
    fc.oneof({ weight: 4, arbitrary: range }, fc.constant('')),
    range,
    fc.constantFrom('', '/tcp', '/udp', '/UDP', '/icmp'),
  );
  const forms = fc
    .sample(form, { seed: 2, numRuns: 50 })
    .map(([host, left, right, protocol]) => `${host}${left}:${right}${protocol}`);
  for (const each of [
    ...forms,
    '0:80',
    '080:80',
    '9-8:80',
    '80:8-9',
    '+80:80',
    '127.0.0.1:80',
    '80:80/',
  ]) {
    expect(portsideReads(each), each).toEqual(await dockerReads(each));
  }
});
