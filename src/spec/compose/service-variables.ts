// Asks Compose which variables a service would get today.
import { isRecord, unique } from '../../util/collections';
import { askCompose, type ComposeAnswer, type ComposeInvocation } from './ask';
import { mapOf, type ComposeModel } from './model';

export interface ServiceVariables {
  /**
   * Each variable's value. `text` is undefined if the value uses the unset variables in `needs`, or
   * if Compose leaves it to the shell.
   */
  values: Map<string, { text?: string; needs: string[] }>;
  /** Compose adds variables of these prefixes as it starts the service, for its providers and models. */
  addedPrefixes: string[];
}

const MAX_ATTEMPTS = 30;
/**
 * A marker stands in for an unset variable. It is a number, so that it is valid anywhere, even as a
 * port.
 */
const FIRST_MARKER = 64_917;

function prefixOf(name: string): string {
  return `${name.toUpperCase().replaceAll('-', '_')}_`;
}

function read(
  config: ComposeModel,
  name: string,
  markers: Map<string, string>,
): ServiceVariables | undefined {
  const services = mapOf(config.services);
  const service = services[name];
  if (!isRecord(service)) return undefined;
  const values = Object.entries(mapOf(service.environment)).map(([key, value]) => {
    const text = typeof value === 'string' ? value : undefined;
    const needs = [...markers].flatMap(([unset, marker]) => (text?.includes(marker) ? unset : []));
    return [key, { text: needs.length > 0 ? undefined : text, needs }] as const;
  });
  const providers = Object.keys(mapOf(service.depends_on)).filter(
    (each) => mapOf(services[each]).provider,
  );
  const modelPrefixes = Object.entries(mapOf(service.models)).flatMap(([model, given]) => [
    prefixOf(model),
    ...Object.values(mapOf(given)).map(String),
  ]);
  return { values: new Map(values), addedPrefixes: [...providers.map(prefixOf), ...modelPrefixes] };
}

/**
 * Returns a service's variables, an Error if Compose fails, or undefined if the files no longer
 * have the service. Compose does not say which values used an unset variable, so it is asked again
 * with a marker in place of each such variable.
 */
export async function readServiceVariables(
  name: string,
  first: ComposeAnswer,
  invocation: ComposeInvocation,
  signal: AbortSignal,
): Promise<ServiceVariables | Error | undefined> {
  const markers = new Map<string, string>();
  let answer = first;
  for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
    const { config } = answer;
    const unset = unique(answer.unset).filter((each) => !markers.has(each));
    if (unset.length === 0 && !(config instanceof Error)) return read(config, name, markers);
    // The first answer was about every profile, and its fault may be in one that is not in use.
    if (unset.length === 0 && attempt > 0) break;
    for (const each of unset) markers.set(each, String(FIRST_MARKER - markers.size));
    const env = { ...invocation.env, ...Object.fromEntries(markers) };
    answer = await askCompose({ ...invocation, env }, signal, name);
  }
  return answer.config instanceof Error ? answer.config : undefined;
}
