import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  APP,
  CLI,
  docker,
  goals,
  idleCost,
  interleave,
  keeperPid,
  portside,
  recipe,
  ROUNDS,
  seconds,
  table,
  temporaryFolder,
  type Goal,
} from './measure';
import { printPhases, WITH_TIMELINE } from './phases';

const PROJECT = 'bench-run';
/** The keeper has left by then, so every round pays for starting it. */
const KEEPER_GONE_MS = 4000;

function composeFile(neighbours: number): string {
  const listening = (port: number): object => ({
    image: APP,
    init: true,
    command: `socat TCP4-LISTEN:${port},fork,reuseaddr EXEC:cat`,
  });
  const others = Array.from({ length: neighbours }, (_, at) => [`n${at}`, listening(5432)]);
  return JSON.stringify({ services: { api: listening(15300), ...Object.fromEntries(others) } });
}

function startRun(cwd: string, nodeFlags: string[] = []): ChildProcess {
  const args = [...nodeFlags, CLI, 'run', 'api', '-p', PROJECT, '--', 'echo', 'started'];
  return spawn(process.execPath, args, {
    cwd,
    env: { ...process.env, PORTSIDE_KEEPER: '1', XDG_STATE_HOME: cwd },
    stdio: ['ignore', 'pipe', 'ignore', 'pipe'],
  });
}

async function untilEnded(child: ChildProcess): Promise<void> {
  if ((await once(child, 'exit'))[0] !== 0) throw new Error('portside run failed');
  await sleep(KEEPER_GONE_MS);
}

/** From the command line to the first output of COMMAND. */
async function untilCommand(cwd: string): Promise<number> {
  const began = performance.now();
  const child = startRun(cwd);
  const ended = untilEnded(child);
  await Promise.race([once(child.stdout!, 'data'), ended]);
  const took = (performance.now() - began) / 1000;
  await ended;
  return took;
}

async function profile(cwd: string): Promise<void> {
  const timelines: string[] = [];
  for (let round = 0; round < ROUNDS; round++) {
    const child = startRun(cwd, WITH_TIMELINE);
    const [timeline] = await Promise.all([text(child.stdio[3] as Readable), untilEnded(child)]);
    timelines.push(timeline);
  }
  printPhases(timelines);
}

async function bareRun(): Promise<number> {
  const took = await seconds(() => recipe('bench-recipe', 15100, 'bench-app', 6379));
  await docker('rm -f bench-recipe');
  return took;
}

/** The keeper's share of a core, while it keeps a connection and nothing happens. */
async function idleConnection(folder: string): Promise<number> {
  const before = { ...process.env };
  Object.assign(process.env, { PORTSIDE_KEEPER: '1', XDG_STATE_HOME: folder });
  try {
    await portside(`connect api -p ${PROJECT}`);
    return (await idleCost(keeperPid(join(folder, 'portside')))).cpu;
  } finally {
    await portside(`disconnect -p ${PROJECT}`);
    await sleep(KEEPER_GONE_MS);
    process.env = before;
  }
}

export async function connect(): Promise<void> {
  const folder = temporaryFolder();
  const compose = (line: string): Promise<string> =>
    docker(`compose -p ${PROJECT} --project-directory ${folder} ${line}`);
  const rows: (string | number)[][] = [];
  const all: Goal[] = [];
  try {
    for (const [neighbours, bound] of [
      [5, 2.5],
      [50, 10],
    ] as const) {
      writeFileSync(join(folder, 'compose.yaml'), composeFile(neighbours));
      await compose('up -d');
      // A service that has just started is watched for a moment, in case it opens more ports.
      await sleep(15_000);
      const { bare, run } = await interleave(
        { bare: bareRun, run: () => untilCommand(folder) },
        ROUNDS + 2,
      );
      rows.push([String(neighbours), run, bare]);
      all.push([
        `COMMAND starts with ${neighbours} / bare \`docker run -d\``,
        run / bare,
        'at most',
        bound,
      ]);
      if (neighbours === 5) {
        await profile(folder);
        writeFileSync(join(folder, 'compose.yaml'), composeFile(10));
        await compose('up -d');
        all.push([
          'An idle connect with 10, % of a core',
          await idleConnection(folder),
          'at most',
          1,
        ]);
      }
    }
  } finally {
    await compose('down -t 0');
  }
  table(['Neighbours', 'COMMAND starts, s', 'Bare run, s'], rows);
  goals(all);
}
