import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { shellWord } from '../util/text';

/** Chrome uses the first of these that exists. Before version 146 it knows only the first. */
const CHROME_STORES = ['.pki/nssdb', '.local/share/pki/nssdb'] as const;

function chromeCommand(file: string): string {
  const found = CHROME_STORES.find((path) => existsSync(join(homedir(), path)));
  const store = `$HOME/${found ?? CHROME_STORES[0]}`;
  return `${found ? '' : `mkdir -p ${store} && `}certutil -d sql:${store} -A -t C,, -n portside -i ${file}`;
}

/** The commands with which a user trusts an authority. Portside never runs them. */
export function trustCommands(path: string, system: NodeJS.Platform): string[] {
  if (system === 'win32') return [`certutil -user -addstore Root "${path}"`];
  const file = shellWord(path);
  if (system === 'darwin') {
    return [`security add-trusted-cert -k ~/Library/Keychains/login.keychain-db ${file}`];
  }
  return [
    `${chromeCommand(file)}  # for Chrome`,
    `sudo cp ${file} /usr/local/share/ca-certificates && sudo update-ca-certificates  # for curl on Debian`,
  ];
}
