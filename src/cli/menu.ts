import { TextPrompt } from '@clack/core';
import {
  cancel,
  intro,
  isCancel,
  log,
  outro,
  S_BAR,
  S_BAR_END,
  select,
  symbol,
} from '@clack/prompts';
import { composeService, isRunning, type Container } from '../model/inventory';
import { formatHostPort, formatPort } from '../model/ports';
import { fullName, type Session } from '../model/session';
import { checkSpec } from '../model/spec-check';
import { printable, shellWord, some } from '../model/text';
import type { Context } from '../sessions/context';
import { observe, type World } from '../sessions/observe';
import { readSockets, runningReplicas } from '../sessions/targets';
import { servedPorts } from '../sidecar/served-ports';
import { portLines } from './session-view';
import { paint, stopSpinner } from './terminal';

class Cancelled extends Error {}

function answer<T>(value: T): Exclude<T, symbol> {
  if (isCancel(value)) throw new Cancelled();
  return value as Exclude<T, symbol>;
}

async function choose<T extends string>(
  message: string,
  options: { value: T; label: string; hint?: string }[],
): Promise<T> {
  return answer(await select<string>({ message, options, maxItems: 10 })) as T;
}

/** The library checks text on Enter only; this prompt shows the fault as one types. */
async function ask(
  message: string,
  initialValue: string,
  faultOf: (text: string) => string | undefined,
): Promise<string> {
  const prompt = new TextPrompt({
    initialValue,
    validate: (text = '') => faultOf(text),
    render() {
      const isOpen = this.state !== 'submit' && this.state !== 'cancel';
      const lines = [
        S_BAR,
        `${symbol(this.state)}  ${message}`,
        `${S_BAR}  ${isOpen ? this.userInputWithCursor : this.userInput}`,
      ];
      if (isOpen)
        lines.push(`${S_BAR_END}  ${paint('yellow', printable(faultOf(this.userInput) ?? ''))}`);
      return lines.join('\n');
    },
  });
  return (answer(await prompt.prompt()) ?? '').trim();
}

async function askForSession(
  context: Context,
  world: World,
  container: Container,
): Promise<string[]> {
  const [details] = await runningReplicas(context, {
    reference: container.name,
    containers: [container],
  });
  const sockets = await readSockets(context, details);
  stopSpinner();
  log.info(
    sockets.listeners[0]
      ? `It listens on ${some(sockets.listeners.map(formatHostPort))}`
      : 'It listens on nothing yet',
  );

  const kind = await choose('What should happen?', [
    { value: 'expose', label: 'Expose', hint: 'open a port on the host' },
    { value: 'redirect', label: 'Redirect', hint: 'send one port elsewhere; it keeps running' },
    { value: 'alias', label: 'Alias', hint: 'stop it, and send its name elsewhere' },
  ]);
  const service = composeService(container);
  const target =
    kind !== 'expose' && service ? `service/${service.project}/${service.name}` : container.name;
  const [first] = servedPorts(details, sockets, world.sessions, kind !== 'expose');
  const usual = first && formatPort(first.to, first.protocol);
  const faultIn = (input: object): string | undefined =>
    checkSpec({ kind, target: 'name', ...input }).problems[0]?.message;
  const words = (text: string): string[] => text.split(/\s+/).filter(Boolean);
  const question =
    kind === 'expose' ? 'Ports, as HOST:CONTAINER' : 'Ports, as CONTAINER:DESTINATION';
  const ports = words(await ask(question, usual ?? '', (text) => faultIn({ ports: words(text) })));
  if (kind === 'expose') return [kind, target, ...ports];
  const to = await ask('Where to?', 'host', (text) => faultIn({ ports, to: text }));
  return [kind, target, ...ports, ...(to === 'host' ? [] : ['--to', to])];
}

async function askToStop(sessions: Session[]): Promise<string[]> {
  const options = sessions.map((session) => ({
    value: fullName(session),
    label: fullName(session),
    hint: some(portLines(session), 1),
  }));
  return ['stop', await choose('Which session?', options)];
}

async function askForWords(context: Context, world: World): Promise<string[]> {
  const running = world.containers.filter(isRunning);
  const choice = await choose(running.length > 0 ? 'Pick a container' : 'No container is running', [
    ...running.map((container) => ({
      value: container.id,
      label: container.name,
      hint: printable(composeService(container)?.name ?? '') || undefined,
    })),
    { value: 'status', label: 'List the sessions' },
    ...(world.sessions.length > 0 ? [{ value: 'stop', label: 'Stop a session' }] : []),
  ]);
  const container = running.find(({ id }) => id === choice);
  if (container) return askForSession(context, world, container);
  return choice === 'stop' ? askToStop(world.sessions) : ['status'];
}

/** The words of the command that the user picks; nothing if they cancel. */
export async function askForCommand(context: Context): Promise<string[] | undefined> {
  const world = await observe(context.engine);
  intro('Portside');
  try {
    const words = await askForWords(context, world);
    outro(`portside ${words.map(shellWord).join(' ')}`);
    return words;
  } catch (error) {
    if (!(error instanceof Cancelled)) throw error;
    cancel('Nothing was changed.');
    return undefined;
  }
}
