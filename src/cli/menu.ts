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
import { kindOf, KINDS, listensOnHost } from '../kinds';
import { servedPorts } from '../kinds/served-ports';
import type { SessionInfo } from '../model/api';
import { composeService, isRunning, type Container } from '../model/inventory';
import { formatHostPort, formatPort } from '../model/ports';
import { fullName } from '../model/session';
import type { Listing } from '../model/snapshot';
import { portLines, type Operator } from '../operator';
import { checkSpec } from '../spec/check';
import { printable, shellWord, formatList } from '../util/text';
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

/**
 * Asks for a text, and shows what is wrong with it as the user types. The library's own prompt
 * checks only on Enter.
 */
async function askText(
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
      if (isOpen) {
        lines.push(`${S_BAR_END}  ${paint('yellow', printable(faultOf(this.userInput) ?? ''))}`);
      }
      return lines.join('\n');
    },
  });
  return (answer(await prompt.prompt()) ?? '').trim();
}

async function askForSession(
  portside: Operator,
  listing: Listing,
  container: Container,
): Promise<string[]> {
  const [details, sockets] = await portside.socketsOf(`container/${container.name}`);
  stopSpinner();
  log.info(
    sockets.listeners.length > 0
      ? `It listens on ${formatList(sockets.listeners.map(formatHostPort))}`
      : 'It listens on nothing yet',
  );

  const offered = KINDS.flatMap(({ name, usage: { menu: hint } }) =>
    hint
      ? [{ value: name, label: name.replace(/^./, (letter) => letter.toUpperCase()), hint }]
      : [],
  );
  const service = composeService(container);
  const kind = await choose('What should happen?', [
    ...offered,
    ...(service
      ? [{ value: 'connect', label: 'Connect', hint: 'let this machine be the service' }]
      : []),
    ...(service ? [{ value: 'trace', label: 'Trace', hint: 'show its calls and queries' }] : []),
    { value: 'capture', label: 'Capture', hint: 'show its traffic' },
  ]);
  const other = {
    connect: ['-p', service?.project ?? '', service?.name ?? ''],
    trace: ['-p', service?.project ?? '', service?.name ?? ''],
    capture: [container.name],
  }[kind];
  if (other) return [kind, ...other];
  const whole = service ? `service/${service.project}/${service.name}` : container.name;
  const { presets } = kindOf({ kind }).usage;
  if (presets) {
    const options = Object.entries(presets).map(([label, value]) => ({ label, value }));
    return [kind, whole, ...(await choose('How?', options)).split(' ').filter(Boolean)];
  }
  const takesCallers = !listensOnHost({ kind });
  const target = takesCallers ? whole : container.name;
  const [first] = servedPorts(details, sockets, listing.sessions, takesCallers);
  const usual = first && formatPort(first.port, first.protocol);
  const faultIn = (input: object): string | undefined =>
    checkSpec({ kind, target: 'name', ...input }).problems[0]?.message;
  const words = (text: string): string[] => text.split(/\s+/).filter(Boolean);
  const question = !takesCallers ? 'Ports, as HOST:CONTAINER' : 'Ports, as CONTAINER:DESTINATION';
  const ports = words(
    await askText(question, usual ?? '', (text) => faultIn({ ports: words(text) })),
  );
  if (!takesCallers) return [kind, target, ...ports];
  const to = await askText('Where to?', 'host', (text) => faultIn({ ports, to: text }));
  const line = [kind, target, ...ports, ...(to === 'host' ? [] : ['--to', to])];
  if (kindOf({ kind }).listens !== 'target') return line;
  const filterOf = (text: string): [string, string] => [
    text.startsWith('/') ? 'path' : 'header',
    text,
  ];
  const only = await askText(
    'Only some requests? Give a header or a path, or nothing',
    '',
    (text) =>
      text.trim() ? faultIn({ ports, ...Object.fromEntries([filterOf(text.trim())]) }) : undefined,
  );
  const [option, value] = filterOf(only);
  return only ? [...line, `--${option}`, value] : line;
}

async function askToStop(sessions: SessionInfo[]): Promise<string[]> {
  const options = sessions.map((session) => ({
    value: fullName(session),
    label: fullName(session),
    hint: formatList(portLines(session), 1),
  }));
  return ['stop', await choose('Which session?', options)];
}

async function askForWords(portside: Operator, listing: Listing): Promise<string[]> {
  const running = listing.containers.filter(isRunning);
  const choice = await choose(running.length > 0 ? 'Pick a container' : 'No container is running', [
    ...running.map((container) => ({
      value: container.id,
      label: container.name,
      hint: printable(composeService(container)?.name ?? '') || undefined,
    })),
    { value: 'status', label: 'List the sessions' },
    ...(listing.sessions.length > 0 ? [{ value: 'stop', label: 'Stop a session' }] : []),
  ]);
  const container = running.find(({ id }) => id === choice);
  if (container) return askForSession(portside, listing, container);
  return choice === 'stop' ? askToStop(await portside.status(undefined, {})) : ['status'];
}

/** Returns the words of the command that the user picks, or undefined if they cancel. */
export async function askForCommand(portside: Operator): Promise<string[] | undefined> {
  const listing = await portside.listing();
  intro('Portside');
  try {
    const words = await askForWords(portside, listing);
    outro(`portside ${words.map(shellWord).join(' ')}`);
    return words;
  } catch (error) {
    if (!(error instanceof Cancelled)) throw error;
    cancel('Nothing was changed.');
    return undefined;
  }
}
