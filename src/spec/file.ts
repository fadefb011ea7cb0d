import { basename } from 'node:path';
import { fixedHostPorts, kindOf } from '../kinds';
import { messageWithHint, InvalidError, ProblemsError } from '../model/errors';
import { checkSessionName, toSessionName } from '../model/names';
import { PortIndex } from '../model/port-index';
import { formatHostPort, MAX_PORTS, tooManyPorts } from '../model/ports';
import { declare, type Declaration, type SessionSet } from '../model/spec';
import { isRecord, unique } from '../util/collections';
import { problemsOf, type Problem } from './check';
import { variablesIn } from './dotenv';
import { fileSchema, MAX_SESSIONS, NO_SESSIONS } from './file-schema';
import { interpolate, type Variables } from './interpolate';
import { fileIdentity, ownerFor, sessionsIn } from './outline';
import { isCommandPath, readSavedRuns, type SavedRun } from './saved-runs';
import { readSpec } from './session-input';
import { findStructureMistake } from './structure-mistakes';
import { openFile, UNDECODED, type Invocation } from './text-file';
import { parseYaml, type Fault, type Yaml } from './yaml';
import { MAX_DEPTH, TOO_DEEP } from './yaml-tokens';

const MAX_VALUES = 500_000;
const MAX_REPORTED = 200;
const TOO_MANY_SESSIONS = `a file takes at most ${MAX_SESSIONS} sessions`;

export interface LoadedFile extends SessionSet {
  /** The file's full path, or - for standard input. */
  path: string;
  runs: SavedRun[];
  warnings: string[];
  /** The variables that the file took from the environment. */
  environment: Record<string, string>;
  /** The services of the Compose project beside the file, once that project has been read. */
  services?: string[];
}

/**
 * Returns the YAML's values with variables filled in and `x-` keys left out, and a problem for each
 * value that could not be read.
 */
function toValue(root: unknown, variables: Variables): [unknown, Problem[]] {
  const problems: Problem[] = [];
  let weight = 0;
  const toText = (given: unknown, path: string[], isLiteral: boolean): string | null => {
    try {
      if (typeof given !== 'string') throw new InvalidError('a value is missing');
      const text = isLiteral ? given : interpolate(given, variables);
      if (!text.includes(UNDECODED)) return text;
      throw new InvalidError('this value is not UTF-8', 'Save the file as UTF-8.');
    } catch (error) {
      // An error in .env already names its own file and line.
      if (error instanceof ProblemsError) throw error;
      problems.push({ path, message: messageWithHint(error) });
      return null;
    }
  };
  const walk = (given: unknown, path: string[], depth: number): unknown => {
    // A YAML alias inside its own anchor would nest without end.
    if (depth > MAX_DEPTH) throw new InvalidError(TOO_DEEP);
    weight += typeof given === 'string' ? 1 + (given.length >> 4) : 1;
    if (weight > MAX_VALUES) {
      throw new InvalidError(`aliases expand to more than ${MAX_VALUES} values`);
    }
    if (Array.isArray(given)) return given.map((item) => walk(item, path, depth + 1));
    if (!isRecord(given)) return toText(given, path, depth === path.length && isCommandPath(path));
    const fields = Object.entries(given).filter(([key]) => !key.startsWith('x-'));
    return Object.fromEntries(
      fields.map(([key, value]) => [key.trim(), walk(value, [...path, key.trim()], depth + 1)]),
    );
  };
  return [walk(root, [], 0), problems];
}

/**
 * Returns a problem for each session that wants a host port, or anything else exclusive, that an
 * earlier session of the file has.
 */
function clashes(declarations: Declaration[]): Problem[] {
  const hostPorts = new PortIndex<string>();
  const others = new Map<string, string>();
  return declarations.flatMap(({ name, spec }) => {
    const messages: string[] = [];
    for (const port of fixedHostPorts(spec)) {
      const [rival] = hostPorts.clashingWith(port);
      if (rival === undefined) {
        hostPorts.add(port, name);
      } else if (messages.length === 0) {
        messages.push(`${formatHostPort(port)} is used by the session ${rival} too`);
      }
    }
    for (const resource of kindOf(spec).exclusive?.(spec) ?? []) {
      const rival = others.get(resource);
      if (rival) messages.push(`${resource} is used by the session ${rival} too`);
      else others.set(resource, name);
    }
    return messages.slice(0, 1).map((message) => ({ path: ['sessions', name, 'ports'], message }));
  });
}

function readSessions(
  file: unknown,
  set: string,
  folder: string,
  problems: Problem[],
): Declaration[] {
  const entries = sessionsIn(file);
  if (entries.length > MAX_SESSIONS) {
    problems.push({ path: ['sessions'], atKey: true, message: TOO_MANY_SESSIONS });
    return [];
  }
  const declarations = entries.flatMap(([name, input]) => {
    const path = ['sessions', name];
    try {
      checkSessionName(name);
    } catch (error) {
      problems.push({ path, atKey: true, message: messageWithHint(error) });
    }
    const { session, problems: own } = readSpec(input, folder);
    problems.push(...own.map((problem) => ({ ...problem, path: [...path, ...problem.path] })));
    return session ? [declare({ source: 'file', set, name }, session.spec, session.secrets)] : [];
  });
  problems.push(...clashes(declarations));
  return declarations;
}

function checkSize(path: string[], keys: string[]): string | undefined {
  const isRead = (key: string): boolean => !key.startsWith('x-');
  if (path[0] !== 'sessions' || !path.every(isRead)) return undefined;
  if (path.length === 1) {
    return keys.filter(isRead).length > MAX_SESSIONS ? TOO_MANY_SESSIONS : undefined;
  }
  const isTooLong = path[2] === 'ports' && keys.length > MAX_PORTS;
  return isTooLong ? `${path.join('.')}: ${messageWithHint(tooManyPorts())}` : undefined;
}

function report(faults: Fault[], { place }: Yaml, fileName: string): ProblemsError {
  const sorted = faults.sort((a, b) => a.offset - b.offset);
  const lines = sorted
    .slice(0, MAX_REPORTED)
    .map(({ offset, message }) => `${fileName}:${place(offset)}: ${message}`);
  const rest = sorted.length - lines.length;
  return new ProblemsError([
    ...unique(lines),
    ...(rest > 0 ? [`${fileName}: and ${rest} more`] : []),
  ]);
}

function parseFile(
  text: string,
  fileName: string,
  folder: string,
  variables: Variables,
): Pick<LoadedFile, 'name' | 'declarations' | 'runs'> {
  const yaml = parseYaml(text, checkSize);
  const { faults, locate } = yaml;
  const isEmpty = 'the file is empty. To remove its sessions, run `portside down`.';
  if (yaml.value === null) faults.push({ offset: 0, message: isEmpty });
  if (yaml.value === null || yaml.value === undefined) throw report(faults, yaml, fileName);

  const [value, unreadable] = toValue(yaml.value, variables);
  const top = fileSchema.safeParse(value);
  const problems = top.success ? [] : problemsOf(top.error, Object.keys(fileSchema.shape));
  if (isRecord(value) && !('sessions' in value || 'dev' in value)) {
    problems.unshift({ path: ['sessions'], message: NO_SESSIONS });
  }
  const name = top.data?.name ?? toSessionName(basename(folder));
  const mistake = findStructureMistake(value, problems);
  const declarations = mistake ? [] : readSessions(value, name, folder, problems);
  const runs = mistake ? [] : readSavedRuns(value, folder, problems);

  // A lost indent also makes keys repeat, so only the mistake in the structure is reported.
  if (mistake) faults.length = 0;
  const explained = new Set(unreadable.map(({ path }) => path.join('\n')));
  for (const { path, atKey, message } of mistake
    ? [mistake]
    : [...unreadable, ...problems.filter((p) => p.atKey ?? !explained.has(p.path.join('\n')))]) {
    const where = path.slice(0, atKey ? -1 : undefined).join('.');
    faults.push({
      offset: locate(path, atKey),
      message: where ? `${where}: ${message}` : message,
    });
  }
  if (faults.length > 0) throw report(faults, yaml, fileName);
  return { name, declarations, runs };
}

/** Reads and checks a portside.yaml. The path `-` means standard input. */
export function loadFile(path: string, invocation: Invocation): LoadedFile {
  const [text, folder] = openFile(path, invocation);
  const file = fileIdentity(path, folder);
  const unset = new Set<string>();
  const environment = new Map<string, string>();
  const variables = variablesIn(
    { ...invocation, cwd: folder },
    (name) => unset.add(name),
    environment,
  );
  const warnings = (): string[] =>
    [...unset].map((name) => `The variable ${name} is not set, so it is blank.`);
  try {
    const fileName = path === '-' ? '<stdin>' : path;
    const { name, declarations, runs } = parseFile(text, fileName, folder, variables);
    const owner = ownerFor(file, name, declarations);
    return {
      ...owner,
      path: file,
      runs,
      declarations: declarations.map((each) => ({ ...each, origin: { file } })),
      warnings: warnings(),
      environment: Object.fromEntries(environment),
    };
  } catch (error) {
    throw error instanceof ProblemsError
      ? new ProblemsError([...error.problems, ...warnings()])
      : error;
  }
}
