// The user's authority for the names under .localhost. Its key never leaves the state folder.
// Import this file on demand: the certificate library is large.
import { existsSync, mkdtempSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { fileError, messageOf, PortsideError } from '../model/errors';
import { issueLocalAuthority, issueServer, readSigner, type Issued } from '../sidecar/certificates';
import { authorityPath, makePrivateFolder } from './folders';

const AUTHORITY_DAYS = 3650;
const KEY_FILE = 'key.pem';

/** The folder appears whole, so of two commands that start together, both use the first one's authority. */
async function makeAuthority(home: string): Promise<void> {
  const path = authorityPath(home);
  const { certificate, key } = await issueLocalAuthority(AUTHORITY_DAYS);
  makePrivateFolder(home);
  const draft = mkdtempSync(`${dirname(path)}-`);
  try {
    writeFileSync(join(draft, KEY_FILE), key, { mode: 0o600 });
    writeFileSync(join(draft, basename(path)), certificate);
    renameSync(draft, dirname(path));
  } catch (error) {
    rmSync(draft, { recursive: true, force: true });
    if (!existsSync(path)) throw fileError('write', path, error);
  }
}

/** Issues a server's certificate. The authority is made when it is first needed. */
export async function issueWithAuthority(
  home: string,
  names: string[],
  days: number,
): Promise<Issued> {
  const path = authorityPath(home);
  const folder = dirname(path);
  if (!existsSync(folder)) await makeAuthority(home);
  try {
    const signer = await readSigner(
      readFileSync(path, 'utf8'),
      readFileSync(join(folder, KEY_FILE), 'utf8'),
    );
    return await issueServer(names, days, signer);
  } catch (error) {
    throw new PortsideError(
      `cannot use the authority in ${folder}: ${messageOf(error)}`,
      'Remove that folder, and Portside makes a new one, which you must trust again.',
    );
  }
}
