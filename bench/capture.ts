import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { once } from 'node:events';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { CLI, docker, goals, interleave, serve, table, temporaryFolder, until } from './measure';

interface RunningCapture {
  child: ChildProcessWithoutNullStreams;
  /** Returns what it said on standard error. */
  stop: () => Promise<string>;
}

/** Captures the container bench-app. */
export async function startCapture(...flags: string[]): Promise<RunningCapture> {
  const child = spawn(process.execPath, [CLI, 'capture', 'bench-app', ...flags]);
  let said = '';
  child.stderr.on('data', (chunk) => (said += String(chunk)));
  await until(() => Promise.resolve(said.includes('Capturing')));
  const stop = async (): Promise<string> => {
    child.kill('SIGINT');
    await once(child, 'close');
    return said;
  };
  return { child, stop };
}

/** MB a second that one container sends to another, for five seconds, asked for at 100. */
async function stream(): Promise<number> {
  const report = JSON.parse(
    await docker('exec bench-client iperf3 -c bench-app -J -t 5 -b 800M'),
  ) as {
    end: { sum_received: { bits_per_second: number } };
  };
  return report.end.sum_received.bits_per_second / 8e6;
}

export async function capture(): Promise<void> {
  await serve('bench-app', '--network bench-net', 'iperf3 -s >/dev/null &');
  await serve('bench-client', '--network bench-net', '');
  const file = join(temporaryFolder(), 'stream.pcap');
  let dropped = 0;
  let leastWritten = Infinity;
  const captured = async (): Promise<number> => {
    const { stop } = await startCapture('-o', file);
    const speed = await stream();
    const said = await stop();
    dropped += Number(/and (\w+) w\w+ dropped/.exec(said)![1]!.replace('none', '0'));
    leastWritten = Math.min(leastWritten, statSync(file).size / 1e6);
    return speed;
  };
  const speed = await interleave({ plain: stream, captured });
  table(
    ['Stream', 'MB/s'],
    [
      ['Alone', speed.plain],
      ['Captured to a file', speed.captured],
    ],
  );
  goals([
    ['Packets dropped, in all rounds', dropped, 'at most', 0],
    ['The smallest file, MB', leastWritten, 'at least', Math.floor(5 * speed.captured * 0.99)],
  ]);
}
