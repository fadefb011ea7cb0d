import type * as z from 'zod';
import { kindOf, KINDS } from '../kinds';
import type { Kind } from '../kinds/kind';
import { messageWithHint } from '../model/errors';
import { splitMappings } from '../model/ports';
import type { Spec } from '../model/spec';
import { isRecord } from '../util/collections';
import { quote, suggestion } from '../util/text';
import { ruleProblems, type Problem } from './rules';
import { specSchema } from './schema';

export type { Problem };

export function problemsOf(error: z.ZodError, knownKeys: readonly string[]): Problem[] {
  return error.issues.flatMap((issue): Problem[] => {
    const path = issue.path.map(String);
    if (issue.code !== 'unrecognized_keys') return [{ path, message: issue.message }];
    return issue.keys.map((key) => ({
      path: [...path, key],
      message: [`unknown key ${quote(key)}`, suggestion(key, knownKeys)].filter(Boolean).join('. '),
      atKey: true,
    }));
  });
}

/** Returns the kind's own reader of port mappings, for input that is not checked yet. */
export function mappingReader(input: Record<string, unknown>): Kind['readMapping'] {
  return KINDS.find(({ name }) => name === String(input.kind).trim().toLowerCase())?.readMapping;
}

function withWholeMappings(input: unknown): unknown {
  if (!isRecord(input)) return input;
  const read = mappingReader(input);
  const items = [input.ports]
    .flat()
    .map((item) => (typeof item === 'number' ? String(item) : item));
  if (!read || !items.every((item) => typeof item === 'string')) return input;
  return { ...input, ports: splitMappings(items).map(read) };
}

/** Makes what the options imply explicit, so that two spellings of a session compare equal. */
function withImplied(spec: Spec): Spec {
  const kind = kindOf(spec);
  const toTls = spec.to_ca ?? spec.to_cert ?? spec.to_name ?? spec.to_insecure;
  return {
    ...spec,
    ...((spec.tls_cert ?? spec.tls_ca) && { tls: true }),
    ...(toTls && { to_tls: true }),
    ...(kind.listens !== 'host' && kind.sendsTo === 'to' && { to: spec.to ?? 'host' }),
    ...kind.implies?.(spec),
  };
}

/** Every spec passes this check, whatever its source. It reports all problems at once. */
export function checkSpec(given: unknown): { spec?: Spec; problems: Problem[] } {
  let input: unknown;
  try {
    input = withWholeMappings(given);
  } catch (error) {
    return { problems: [{ path: ['ports'], message: messageWithHint(error) }] };
  }
  const parsed = specSchema.safeParse(input);
  if (parsed.success) {
    const spec = withImplied(parsed.data);
    const problems = ruleProblems(spec);
    return problems.length > 0 ? { problems } : { spec, problems };
  }
  const problems = problemsOf(parsed.error, Object.keys(specSchema.shape));
  const bad = problems.map(({ path }) => path[0]);
  const entries = Object.entries(isRecord(input) ? input : {}).filter(
    ([key]) => !bad.includes(key),
  );
  const rest = specSchema.safeParse(Object.fromEntries(entries));
  // A kind's own keys depend on each other, so the rules about them need all their values.
  const own = ['kind', ...Object.keys((rest.success && kindOf(rest.data).options) || {})];
  const unjudged = own.some((key) => bad.includes(key)) ? [...bad, ...own] : bad;
  // A key that seems to be missing may be the misspelt one.
  const isNewProblem = ({ path: [key = ''] }: Problem): boolean =>
    !unjudged.includes(key) &&
    (entries.some(([name]) => name === key) || !problems.some(({ atKey }) => atKey));
  return {
    problems: [
      ...problems,
      ...(rest.success ? ruleProblems(withImplied(rest.data)).filter(isNewProblem) : []),
    ],
  };
}
