import { ignoreStatus, type Engine } from './client';
import { asReadable, splitLines } from './streams';

/**
 * Calls `onCheck` each time that the engine starts a health check in a container of a Compose project, until the
 * signal is aborted or the engine goes away. The engine reports a check as it does any other exec, with its command.
 */
export async function watchHealthChecks(
  { docker }: Engine,
  project: string,
  signal: AbortSignal,
  onCheck: () => void,
): Promise<void> {
  const commands = new Map<string, string | undefined>();
  const commandOf = async (id: string): Promise<string | undefined> => {
    const found = await ignoreStatus([404, 500], docker.getContainer(id).inspect());
    return found?.Config.Healthcheck?.Test?.slice(1).join(' ');
  };
  const label = [`com.docker.compose.project=${project}`];
  const filters = { type: ['container' as const], event: ['exec_start' as const], label };
  const stream = await docker.getEvents({ filters, abortSignal: signal });
  for await (const line of splitLines(asReadable(stream))) {
    const event = JSON.parse(line) as { Action?: string; Actor?: { ID?: string } };
    const id = event.Actor?.ID ?? '';
    if (!commands.has(id)) commands.set(id, await commandOf(id));
    const command = commands.get(id);
    if (command && event.Action?.trimEnd().endsWith(command.trimEnd())) onCheck();
  }
}
