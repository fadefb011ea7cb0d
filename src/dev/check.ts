import { findComposeProject } from '../spec/compose';
import type { SavedRun } from '../spec/saved-runs';
import type { Invocation } from '../spec/text-file';
import { formatList, quote, suggestion } from '../util/text';

/** Returns a warning for each run whose service the Compose files beside its own file lack. */
export async function warnOfUnknownServices(
  runs: SavedRun[],
  { env }: Invocation,
): Promise<string[]> {
  const own = runs.filter(({ project, file }) => project === undefined && file === undefined);
  const [first] = own;
  // `dev` says what is wrong with Compose files that cannot be read.
  const project =
    first && (await findComposeProject({ cwd: first.folder, env }, '').catch(() => undefined));
  if (!project) return [];
  const { services } = project;
  return own
    .filter(({ service }) => !services.includes(service))
    .map(({ name, service }) => {
      const hint = suggestion(service, services) ?? `It has ${formatList(services)}.`;
      return `${name}: the project has no service named ${quote(service)}. ${hint}`;
    });
}
