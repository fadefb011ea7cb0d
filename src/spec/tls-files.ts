import { createPrivateKey, X509Certificate } from 'node:crypto';
import { resolve } from 'node:path';
import { messageWithHint, PortsideError } from '../model/errors';
import { TLS_FILES, type Secrets, type Spec, type TlsFile } from '../model/spec';
import type { Problem } from './check';
import { readTextFile } from './text-file';

/** Returns the certificates of a PEM file, without any key that the file holds as well. */
function readCertificates(path: string, isAuthority: boolean): string {
  const blocks =
    readTextFile(path).match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ?? [];
  let certificates: X509Certificate[];
  try {
    certificates = blocks.map((block) => new X509Certificate(block.replace(/^\s+/gm, '')));
  } catch {
    throw new PortsideError(`${path} holds a damaged certificate`);
  }
  const [first] = certificates;
  if (!first) throw new PortsideError(`${path} holds no PEM certificate`);
  const isValid = ({ validFrom, validTo }: X509Certificate): boolean =>
    Date.parse(validFrom) <= Date.now() && Date.now() <= Date.parse(validTo);
  // A bundle of authorities is accepted as long as one of them is valid.
  const invalid =
    isAuthority && certificates.some(isValid)
      ? undefined
      : certificates.find((item) => !isValid(item));
  if (invalid) {
    const expired = Date.parse(invalid.validTo) < Date.now();
    const when = expired
      ? `expired on ${invalid.validTo}`
      : `is not valid until ${invalid.validFrom}`;
    throw new PortsideError(
      `the certificate in ${path} ${when}`,
      'Make new ones with `portside cert`.',
    );
  }
  return certificates.join('');
}

function readKey(path: string, certificates: string | undefined): string {
  const text = readTextFile(path);
  if (/BEGIN ENCRYPTED|Proc-Type: 4,ENCRYPTED/.test(text)) {
    throw new PortsideError(`the key in ${path} is encrypted`, 'Decrypt it with `openssl pkey`.');
  }
  let key;
  try {
    key = createPrivateKey(text.replace(/^\s+/gm, ''));
  } catch {
    throw new PortsideError(`${path} holds no PEM private key`);
  }
  if (certificates && !new X509Certificate(certificates).checkPrivateKey(key)) {
    throw new PortsideError(`the key in ${path} does not match its certificate`);
  }
  return key.export({ type: 'pkcs8', format: 'pem' }).toString();
}

function read(option: TlsFile, path: string, secrets: Secrets): string {
  if (option === 'tls_key') return readKey(path, secrets.tls_cert);
  if (option === 'to_key') return readKey(path, secrets.to_cert);
  return readCertificates(path, option.endsWith('_ca'));
}

/** Reads and checks a spec's TLS files, whose paths are relative to `folder`. */
export function loadSecrets(spec: Spec, folder: string): { secrets: Secrets; problems: Problem[] } {
  const secrets: Secrets = {};
  const problems: Problem[] = [];
  for (const option of TLS_FILES) {
    const path = spec[option];
    try {
      if (path) secrets[option] = read(option, resolve(folder, path), secrets);
    } catch (error) {
      problems.push({ path: [option], message: messageWithHint(error) });
    }
  }
  return { secrets, problems };
}
