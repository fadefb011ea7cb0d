import { rmSync } from 'node:fs';
import { join } from 'node:path';
import {
  APP,
  CLI,
  docker,
  goals,
  interleave,
  portside,
  run,
  seconds,
  table,
  temporaryFolder,
  type Goal,
} from './measure';

/** The most MiB that the CLI held. */
async function peakMemory(line: string): Promise<number> {
  const report =
    "data:text/javascript,process.on('exit',()=>console.log(process.resourceUsage().maxRSS))";
  return (
    Number((await run(process.execPath, `--import ${report} ${CLI} ${line}`)).split('\n').at(-1)) /
    1024
  );
}

const mixed = (megabytes: number): string =>
  `for i in $(seq ${megabytes / 5}); do head -c 4900000 /dev/urandom >big$i; mkdir d$i; for j in $(seq 25); do head -c 4000 /dev/urandom >d$i/$j; done; done`;
const SMALL_FILES = `mkdir $(seq 500); awk 'BEGIN { for (i = 0; i < 50000; i++) { file = (i % 500 + 1) "/" i; printf "%2000d", i >file; close(file) } }'`;

async function measure(fill: string, folder: string): Promise<Record<string, number>> {
  await docker(`run --rm -v bench-source:/data -w /data ${APP} sh -ec`, fill);
  const byHand = (volume: string, tar: string): Promise<string> =>
    docker(`run --rm -v ${volume}:/data -v ${folder}:/backup ${APP} tar ${tar}`);
  // Each run starts with nothing waiting to be written, and with its output gone.
  const timed = (work: () => Promise<unknown>, file?: string) => async (): Promise<number> => {
    if (file) rmSync(join(folder, file), { force: true });
    await docker('volume rm -f bench-restored');
    await run('sync', '');
    return seconds(work);
  };
  const backup = `volume backup bench-source -o ${folder}/ours.tar`;
  const restore = `volume restore ${folder}/ours.tar bench-restored`;
  await docker(`create --name bench-holder -v bench-source:/data ${APP} true`);
  const time = await interleave({
    tarBackup: timed(() => byHand('bench-source', '-C /data -cf /backup/hand.tar .'), 'hand.tar'),
    backup: timed(() => portside(backup), 'ours.tar'),
    // The engine's own client, with no checksum.
    cpBackup: timed(
      () => run('sh', '-c', `docker cp bench-holder:/data - >${folder}/cp.tar`),
      'cp.tar',
    ),
    tarRestore: timed(() => byHand('bench-restored', '-C /data -xf /backup/hand.tar')),
    restore: timed(() => portside(restore)),
  });
  await docker('rm bench-holder');
  await docker('volume rm bench-restored');
  const memory = {
    backupMemory: await peakMemory(backup),
    restoreMemory: await peakMemory(restore),
  };
  await docker('volume rm bench-source bench-restored');
  return { ...time, ...memory };
}

export async function volumes(): Promise<void> {
  const folder = temporaryFolder();
  const all = {
    '100 MB': await measure(mixed(100), folder),
    '1 GB': await measure(mixed(1000), folder),
    '50,000 files': await measure(SMALL_FILES, folder),
  };
  table(
    [
      'Volume',
      'tar c, s',
      'Backup, s',
      '`docker cp`, s',
      'tar x, s',
      'Restore, s',
      'Backup, MiB',
      'Restore, MiB',
    ],
    Object.entries(all).map(([size, figures]) => [size, ...Object.values(figures)]),
  );
  goals([
    ...Object.entries(all).flatMap(([size, r]): Goal[] => [
      [`Backup / \`docker cp\`, ${size}`, r.backup! / r.cpBackup!, 'at most', 1.5],
      [`Peak MiB, ${size}`, Math.max(r.backupMemory!, r.restoreMemory!), 'at most', 150],
    ]),
  ]);
}
