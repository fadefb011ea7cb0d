import { newConnections, throughput } from './clients';
import { docker, goals, interleave, portside, REDIS, redisWith, serve, table } from './measure';

/** A container calls servers on the host's loopback, beside the host calling a container through -p. */
export async function toHost(): Promise<void> {
  const servers = `${REDIS} iperf3 -s >/dev/null &`;
  await serve(
    'bench-app',
    '--network bench-net -p 127.0.0.1:15000:5201 -p 127.0.0.1:15001:6379',
    servers,
  );
  const onLoopback = `${redisWith('--bind 127.0.0.1 --port 15011')} iperf3 -s -B 127.0.0.1 -p 15010 >/dev/null &`;
  await serve('bench-host', '--network host', onLoopback);
  await serve('bench-client', '--network bench-net', '');
  const kinds = ['redirect', 'alias'] as const;
  for (const kind of kinds) {
    await serve(`bench-${kind}`, '--network bench-net', '');
    await portside(`${kind} bench-${kind} 5201:15010 6379:15011 --relay haproxy`);
  }
  // The name is looked up once, as it is for a call to 127.0.0.1.
  const addressOf = async (kind: string): Promise<string> =>
    /Address: +([\d.]+)\s*$/m.exec(
      (await docker(`exec bench-client nslookup -type=a bench-${kind}.`)).split('Name:')[1]!,
    )![1]!;
  const address = { redirect: await addressOf('redirect'), alias: await addressOf('alias') };
  const inClient = (program: string, line: string): Promise<string> =>
    docker(`exec bench-client ${program} ${line}`);
  const speed = await interleave({
    docker: () => throughput(15000),
    redirect: () => throughput(5201, address.redirect, inClient),
    alias: () => throughput(5201, address.alias, inClient),
  });
  const fresh = await interleave({
    docker: () => newConnections(15001),
    redirect: () => newConnections(6379, address.redirect, inClient),
    alias: () => newConnections(6379, address.alias, inClient),
  });
  table(
    ['Path', 'Gbit/s', 'New connections/s'],
    (['docker', ...kinds] as const).map((path) => [
      path === 'docker' ? 'Docker -p' : path,
      speed[path],
      fresh[path],
    ]),
  );
  for (const kind of kinds) {
    goals([
      [`${kind} bytes / \`-p\``, speed[kind] / speed.docker, 'at least', 0.7],
      [`${kind} new connections / \`-p\``, fresh[kind] / fresh.docker, 'at least', 0.9],
    ]);
  }
}
