import { isRecord } from '../util/collections';
import type { Problem } from './check';
import { sessionsIn } from './outline';

/**
 * Finds a mistake in the file's structure, such as a lost indent, from which all other problems
 * would follow.
 */
export function findStructureMistake(value: unknown, problems: Problem[]): Problem | undefined {
  const unknown = problems.filter(({ atKey }) => atKey);
  const [first] = [...unknown.filter(({ message }) => message.includes('"sessions"')), ...unknown];
  if (first && isRecord(value) && !isRecord(value.sessions) && !isRecord(value.dev)) {
    const advice = first.message.endsWith('?')
      ? ''
      : '. Sessions go below "sessions", with an indent.';
    return { ...first, message: first.message + advice };
  }
  const [key] =
    sessionsIn(value).find(([name, input]) => name === 'kind' && !isRecord(input)) ?? [];
  const message =
    '"kind" stands where the name of a session should. Indent the keys of each session below its name.';
  return key ? { path: ['sessions', key], atKey: true, message } : undefined;
}
