// The ways to an engine's API from another machine.
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { unpacked } from './engine';
import { background, folderWith, must, ok, run } from './run';
import { freePort } from './traffic';

export interface Server {
  address: string;
  /** Its engine, as DOCKER_HOST names it there. */
  host: string;
  /** The words that run a command there. */
  enter?: string[];
}

function backgroundOn({ enter = [] }: Server, command: string[], cwd?: string) {
  const [program, ...args] = [...enter, ...command];
  return background(program!, args, { cwd });
}

/** A folder with an authority, a server's files and a client's under Docker's names. */
export async function dockerCertificates(address: string) {
  const folder = join(folderWith(), 'tls');
  await ok(`cert ${folder} --host ${address}`);
  copyFileSync(join(folder, 'client.pem'), join(folder, 'cert.pem'));
  copyFileSync(join(folder, 'client.key'), join(folder, 'key.pem'));
  return folder;
}

/** Returns the variables that lead there. */
export async function apiOverTls(server: Server) {
  const [folder, port] = [await dockerCertificates(server.address), await freePort()];
  const listen = `OPENSSL-LISTEN:${port},bind=${server.address},fork,nodelay,cert=server.pem,key=server.key,cafile=ca.pem`;
  backgroundOn(server, ['socat', listen, server.host.replace('unix://', 'UNIX:')], folder);
  const env = {
    DOCKER_HOST: `tcp://${server.address}:${port}`,
    DOCKER_TLS_VERIFY: '1',
    DOCKER_CERT_PATH: folder,
  };
  await expect.poll(async () => (await run('docker', ['version'], { env })).status).toBe(0);
  return env;
}

/** The server is `ssh://stage`. Its key is unknown until `trust` is called. */
export async function apiOverSsh(server: Server) {
  const { address, host } = server;
  const [folder, port] = [folderWith(), await freePort()];
  const write = (name: string, lines: string[]) =>
    writeFileSync(join(folder, name), `${lines.join('\n')}\n`, { mode: 0o700 });
  for (const key of ['host', 'user'])
    await must('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', join(folder, key)]);
  write('sshd_config', [
    `ListenAddress ${address}:${port}`,
    `HostKey ${folder}/host`,
    `AuthorizedKeysFile ${folder}/user.pub`,
    'StrictModes no',
    'PidFile none',
    'PasswordAuthentication no',
    `SetEnv DOCKER_HOST=${host}`,
  ]);
  // sshd wants an account and a folder of its own. It gets them in a private view of the files.
  write('passwd', ['root:*:0:0::/tmp:/bin/sh', 'sshd:*:65534:65534::/:/bin/false']);
  const script = `mount --bind ${folder}/passwd /etc/passwd && mount -t tmpfs tmpfs /run && mkdir /run/sshd && exec ${unpacked('usr/sbin/sshd')} -De -f ${folder}/sshd_config`;
  const sshd = backgroundOn(server, ['unshare', '--mount', 'sh', '-c', script]);
  await expect.poll(() => sshd.output().stderr).toContain('Server listening');

  // ssh reads its config from the account's home, whatever HOME says, so a wrapper names ours.
  write('config', [
    'Host stage',
    `HostName ${address}`,
    `Port ${port}`,
    `IdentityFile ${folder}/user`,
    `UserKnownHostsFile ${folder}/known`,
  ]);
  write('ssh', ['#!/bin/sh', `exec /usr/bin/ssh -F ${folder}/config "$@"`]);
  return {
    env: { DOCKER_HOST: 'ssh://stage', PATH: `${folder}:${process.env.PATH}` },
    trust: () => write('known', [`[${address}]:${port} ${readFileSync(join(folder, 'host.pub'))}`]),
  };
}
