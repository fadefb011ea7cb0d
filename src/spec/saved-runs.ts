// The runs that a file saves under `dev`. Reading them runs nothing.
import { resolve } from 'node:path';
import * as z from 'zod';
import type { ConnectOptions, Ports } from '../model/api';
import { InvalidError, messageWithHint } from '../model/errors';
import { checkSessionName } from '../model/names';
import { isDockerName } from '../model/references';
import { isRecord } from '../util/collections';
import { quote } from '../util/text';
import { problemsOf, type Problem } from './check';
import { flag, specSchema, text, values, word } from './schema';

/** Each run has sidecars and a command of its own. */
export const MAX_RUNS = 50;

export interface SavedRun extends ConnectOptions {
  name: string;
  service: string;
  ports?: Ports;
  /** A line for the shell, or a program and its arguments. */
  command: string | string[];
  /** The folder of the file, from which the Compose project is found. */
  folder: string;
  /** The command's folder. */
  dir: string;
  names: boolean;
}

const filled = text((value) => {
  if (!value) throw new InvalidError('a value is missing');
});
const dockerName = text((value) => {
  if (!isDockerName(value)) throw new InvalidError(`${quote(value)} is not a valid name`);
});
const texts = values((items) => items);
const { ports, header, path } = specSchema.shape;

export const savedRunSchema = z.strictObject(
  {
    command: z
      .union([z.string().regex(/\S/), z.array(z.string()).min(1)], {
        error: 'expected a line for the shell, or a list of a program and its arguments',
      })
      .describe('A line for the shell, or a list of a program and its arguments.'),
    dir: filled.describe("The command's folder, from this file's.").optional(),
    service: dockerName.describe("The Compose service. By default, the run's name.").optional(),
    ports,
    header,
    path,
    env: z
      .union([z.record(z.string(), z.union([z.string(), z.number(), z.boolean()])), texts], {
        error: 'expected a map from names to values, or a list of NAME=VALUE',
      })
      .describe('Variables to set.')
      .optional(),
    unset: texts.describe('Variables to leave out.').optional(),
    stop: flag.describe("Stop the service's container meanwhile.").optional(),
    no_callers: flag.describe('Leave the callers with the container.').optional(),
    no_names: flag.describe("Give the command no container's name.").optional(),
    route: word(['tunnel']).describe("Carry the traffic over the engine's API.").optional(),
    project_name: dockerName.describe('The Compose project.').optional(),
    file: texts.describe('The Compose files.').optional(),
  },
  { error: 'expected keys such as command and dir' },
);

function toRun(name: string, folder: string, given: z.output<typeof savedRunSchema>): SavedRun {
  const { dir = '.', service = name, no_callers, no_names, project_name, env, ...rest } = given;
  const settings = isRecord(env) ? Object.entries(env).map((pair) => pair.join('=')) : env;
  return {
    ...rest,
    route: rest.route as SavedRun['route'],
    name,
    service,
    folder,
    dir: resolve(folder, dir),
    env: settings,
    callers: !no_callers,
    names: !no_names,
    project: project_name,
  };
}

/** Whether this is the place of a run's command. The shell fills in a line's variables, from those of the service. */
export function isCommandPath([section, , key, ...rest]: string[]): boolean {
  return section === 'dev' && key === 'command' && rest.length === 0;
}

/** Returns the runs of a file's value, and adds what is wrong with them to `problems`. */
export function readSavedRuns(file: unknown, folder: string, problems: Problem[]): SavedRun[] {
  const entries = isRecord(file) && isRecord(file.dev) ? Object.entries(file.dev) : [];
  if (entries.length > MAX_RUNS) {
    problems.push({ path: ['dev'], atKey: true, message: `a file takes at most ${MAX_RUNS} runs` });
    return [];
  }
  return entries.flatMap(([name, input]) => {
    const path = ['dev', name];
    try {
      checkSessionName(name);
    } catch (error) {
      problems.push({ path, atKey: true, message: messageWithHint(error) });
    }
    const parsed = savedRunSchema.safeParse(input);
    if (parsed.success) return toRun(name, folder, parsed.data);
    const own = problemsOf(parsed.error, Object.keys(savedRunSchema.shape));
    problems.push(...own.map((problem) => ({ ...problem, path: [...path, ...problem.path] })));
    return [];
  });
}
