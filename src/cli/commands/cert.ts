import { lstatSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { isHostName, normalAddress } from '../../model/addresses';
import { codeOf, fileError, PortsideError } from '../../model/errors';
import { splitList } from '../../model/ports';
import { quote } from '../../util/text';
import type { Cli } from '../command';
import { print } from '../terminal';

/**
 * Writes all of the files or none, and returns their paths. An existing file is never overwritten.
 */
function writeNewFiles(folder: string, files: Record<string, string>): string[] {
  const written: string[] = [];
  try {
    mkdirSync(folder, { recursive: true });
    for (const [name, text] of Object.entries(files)) {
      const path = join(folder, name);
      if (lstatSync(path, { throwIfNoEntry: false })) {
        throw new PortsideError(
          `${path} exists, and Portside overwrites nothing`,
          'Name an empty folder.',
        );
      }
      writeFileSync(path, text, { flag: 'wx', mode: name.endsWith('.key') ? 0o600 : 0o644 });
      written.push(path);
    }
    return written;
  } catch (error) {
    for (const path of written) rmSync(path);
    throw codeOf(error) ? fileError('write to', folder, error) : error;
  }
}

export function addCert(program: Cli): void {
  program
    .command('cert <dir>')
    .description('make certificates for mutual TLS')
    .examples('cert tls --host cache.example.com --host 192.0.2.7')
    .requiredOption('--host <address...>', "the server's names and addresses")
    .option('--days <days>', 'how long they last', '825')
    .action(async (folder: string, { host, days }: { host: string[]; days: string }) => {
      const hosts = splitList(host);
      const bad =
        hosts.length === 0
          ? ''
          : hosts.find((name) => !normalAddress(name) && !isHostName(name.replace(/^\*\./, '')));
      if (bad !== undefined) {
        throw new PortsideError(`${quote(bad)} is not a host name or an IP address`);
      }
      if (!/^[1-9]\d{0,4}$/.test(days)) {
        throw new PortsideError(`--days takes a number from 1 to 99999, not ${quote(days)}`);
      }
      const { ca, server, client } = await (
        await import('../../sidecar/certificates')
      ).issueSet(hosts, Number(days));
      const files = {
        'ca.pem': ca.certificate,
        'server.pem': server.certificate,
        'server.key': server.key,
        'client.pem': client.certificate,
        'client.key': client.key,
      };
      for (const path of writeNewFiles(folder, files)) print(path);
    });
}
