import { shellWord } from '../util/text';

/** The commands with which a user trusts an authority. Portside never runs them. */
export function trustCommands(path: string, system: NodeJS.Platform): string[] {
  if (system === 'win32') return [`certutil -user -addstore Root "${path}"`];
  const file = shellWord(path);
  if (system === 'darwin') {
    return [`security add-trusted-cert -k ~/Library/Keychains/login.keychain-db ${file}`];
  }
  return [
    `certutil -d sql:$HOME/.pki/nssdb -A -t C,, -n portside -i ${file}  # for Chrome`,
    `sudo cp ${file} /usr/local/share/ca-certificates && sudo update-ca-certificates  # for curl on Debian`,
  ];
}
