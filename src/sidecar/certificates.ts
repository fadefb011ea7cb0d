// The certificate library needs this to be loaded first.
import 'reflect-metadata';

import * as x509 from '@peculiar/x509';
import { createPrivateKey, KeyObject, webcrypto, X509Certificate } from 'node:crypto';
import { normalAddress } from '../model/addresses';

// Import this file on demand: its library is large.

export interface Issued {
  certificate: string;
  key: string;
  fingerprint: string;
}

interface Signer {
  subject: string;
  keys: webcrypto.CryptoKeyPair;
}

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const DAY = 86_400_000;

async function issue(
  name: string,
  days: number,
  extensions: x509.Extension[],
  signer?: Signer,
): Promise<Issued & Signer> {
  const keys = await webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
  const subject = `CN=${name}`;
  const issuer = signer ?? { subject, keys };
  const generated = await x509.X509CertificateGenerator.create({
    subject,
    issuer: issuer.subject,
    // A day early, for clocks that disagree.
    notBefore: new Date(Date.now() - DAY),
    notAfter: new Date(Date.now() + days * DAY),
    signingAlgorithm: ALGORITHM,
    publicKey: keys.publicKey,
    signingKey: issuer.keys.privateKey,
    extensions: [
      ...extensions,
      await x509.SubjectKeyIdentifierExtension.create(keys.publicKey),
      await x509.AuthorityKeyIdentifierExtension.create(issuer.keys.publicKey),
    ],
  });
  const certificate = `${generated.toString('pem')}\n`;
  const key = KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' }).toString();
  return {
    subject,
    keys,
    certificate,
    key,
    fingerprint: new X509Certificate(certificate).fingerprint256,
  };
}

function leaf(usage: x509.ExtendedKeyUsage): x509.Extension[] {
  return [
    new x509.BasicConstraintsExtension(false, undefined, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
    new x509.ExtendedKeyUsageExtension([usage]),
  ];
}

export function issueServer(hosts: string[], days: number, signer?: Signer): Promise<Issued> {
  const names = hosts.map((host): x509.JsonGeneralName => {
    const address = normalAddress(host);
    return address ? { type: 'ip', value: address } : { type: 'dns', value: host };
  });
  const extensions = [
    ...leaf(x509.ExtendedKeyUsage.serverAuth),
    new x509.SubjectAlternativeNameExtension(names),
  ];
  return issue('Portside server', days, extensions, signer);
}

function authority(): x509.Extension[] {
  return [
    new x509.BasicConstraintsExtension(true, 0, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
  ];
}

/** One value in DER, of fewer than 128 bytes. */
function der(tag: number, ...parts: Uint8Array[]): Uint8Array<ArrayBuffer> {
  const content = Buffer.concat(parts);
  return Uint8Array.from([tag, content.length, ...content]);
}

/**
 * RFC 5280's name constraints, for which the library has no class. They permit the names under .localhost. They
 * must also exclude every address of both IP versions, since a kind of name that they do not mention is allowed.
 */
function onlyLocalhost(): x509.Extension {
  const tags = { sequence: 0x30, permitted: 0xa0, excluded: 0xa1, dnsName: 0x82, address: 0x87 };
  const subtree = (tag: number, name: Uint8Array): Uint8Array => der(tags.sequence, der(tag, name));
  const constraints = der(
    tags.sequence,
    der(tags.permitted, subtree(tags.dnsName, Buffer.from('localhost'))),
    der(tags.excluded, ...[8, 32].map((size) => subtree(tags.address, new Uint8Array(size)))),
  );
  return new x509.Extension('2.5.29.30', true, constraints);
}

/** An authority that can sign nothing but servers under .localhost. */
export function issueLocalAuthority(days: number): Promise<Issued> {
  return issue(`Portside localhost authority ${webcrypto.randomUUID().slice(0, 8)}`, days, [
    ...authority(),
    new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
    onlyLocalhost(),
  ]);
}

/** Throws if the certificate has expired, or is not the key's. */
export async function readSigner(certificate: string, key: string): Promise<Signer> {
  const own = new X509Certificate(certificate);
  const secret = createPrivateKey(key);
  if (!own.checkPrivateKey(secret)) throw new Error('its key does not match its certificate');
  if (Date.parse(own.validTo) < Date.now()) throw new Error(`it expired on ${own.validTo}`);
  const load = (from: KeyObject, use: webcrypto.KeyUsage): Promise<webcrypto.CryptoKey> =>
    webcrypto.subtle.importKey('jwk', from.export({ format: 'jwk' }), ALGORITHM, true, [use]);
  const keys = {
    privateKey: await load(secret, 'sign'),
    publicKey: await load(own.publicKey, 'verify'),
  };
  return { subject: own.subject, keys };
}

/** An authority with one server and one client. Its key is dropped, so it can sign nothing more. */
export async function issueSet(
  hosts: string[],
  days: number,
): Promise<Record<'ca' | 'server' | 'client', Issued>> {
  const ca = await issue(
    `Portside authority ${webcrypto.randomUUID().slice(0, 8)}`,
    days,
    authority(),
  );
  const server = await issueServer(hosts, days, ca);
  const client = await issue('Portside client', days, leaf(x509.ExtendedKeyUsage.clientAuth), ca);
  return { ca, server, client };
}
