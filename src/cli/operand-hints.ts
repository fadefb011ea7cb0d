// People guess the syntax from `docker run`, ssh and other tools. Each guess gets the command that it means.
import type { Kind } from '../kinds/kind';
import { servedPorts } from '../kinds/served-ports';
import { InvalidError, tryOrUndefined } from '../model/errors';
import { composeService } from '../model/inventory';
import { parseDestination, targetNames } from '../model/names';
import { parsePorts } from '../model/ports';
import { isDockerName, shortName } from '../model/references';
import type { Operator } from '../operator';
import { quote, shellWord } from '../util/text';
import type { Cli } from './command';

interface Operands {
  target: string;
  ports: string[];
  project?: string;
  to?: string;
}

/** What is wrong, and the operands with that put right. */
type Correction = [fault: string, operands: Operands];

interface Guess {
  portside: Operator;
  kind: Kind;
}

function isMapping(text: string): boolean {
  return tryOrUndefined(() => parsePorts([text]).length > 0) ?? false;
}

/** Corrects ports that are given with -p, as in `expose web -p 8080:80`. */
async function portsAsProject(
  { portside }: Guess,
  given: Operands,
): Promise<Correction | undefined> {
  const { project, ports } = given;
  if (project === undefined || !isMapping(project)) return undefined;
  if (isDockerName(project)) {
    const { containers } = await portside.listing().catch(() => ({ containers: [] }));
    if (containers.some((each) => composeService(each)?.project === project)) return undefined;
  }
  const fault = '-p names a Compose project, and the ports need no flag';
  return [fault, { ...given, project: undefined, ports: [...ports, project] }];
}

/** Corrects ports that come before the target, as in `expose 8080:80 web`. */
function portsFirst(_: Guess, given: Operands): Correction | undefined {
  const words = [given.target, ...given.ports];
  const [target, ...others] = words.filter((word) => !isMapping(word) && word !== 'auto');
  if (!isMapping(given.target) || !target || others.length > 0) return undefined;
  const ports = words.filter((word) => word !== target);
  return ['the target comes before the ports', { ...given, target, ports }];
}

/** Corrects a port that is joined to the target, as in `expose web:80` or `expose web:80 8080`. */
function portsInTarget({ kind }: Guess, given: Operands): Correction | undefined {
  const [, target, own = ''] = /^([a-z][\w./-]*):(.+)$/i.exec(given.target) ?? [];
  if (!target || !isMapping(own)) return undefined;
  const [other = '', ...rest] = given.ports;
  const isPair = /^\d+$/.test(own) && /^(\S+:)?\d+$/.test(other) && !/^\d+:/.test(other);
  const pair = kind.sendsTo === 'target' ? `${other}:${own}` : `${own}:${other}`;
  const ports = isPair ? [pair, ...rest] : [own, ...given.ports];
  return ['the target and its ports are separate words', { ...given, target, ports }];
}

async function firstPortOf(
  { portside, kind }: Guess,
  given: Operands,
): Promise<number | undefined> {
  const found = await portside.socketsOf(given.target, given.project).catch(() => undefined);
  const ports = found ? servedPorts(...found, [], kind.sendsTo !== 'target') : [];
  return ports.find(({ protocol }) => protocol === 'tcp')?.port;
}

const HOST_AND_PORT =
  /^(?:(\d+):)?(?:[a-z]+:\/\/)?([a-z][\w.-]*|\d+(?:\.\d+){3}):(\d+)(?::(\d+))?\/?$/i;

/** Corrects a host name among the ports, as in `alias api localhost:3001`. */
async function hostAmongPorts(guess: Guess, given: Operands): Promise<Correction | undefined> {
  const word = given.ports.find((each) => !isMapping(each) && HOST_AND_PORT.test(each));
  const [, before, host = '', port = '', after] = HOST_AND_PORT.exec(word ?? '') ?? [];
  const destination = tryOrUndefined(() => parseDestination(host));
  const opensHostPort = guess.kind.sendsTo === 'target';
  const isLocal = destination?.type === 'host' && !destination.address;
  if (guess.kind.sendsTo === 'nowhere') return undefined;
  if (!word || !destination || (opensHostPort ? !isLocal : after)) return undefined;
  const own = before ?? after ?? (await firstPortOf(guess, given)) ?? port;
  const mapping = opensHostPort ? `${port}:${own}` : `${own}:${port}`;
  const ports = given.ports.map((each) => (each === word ? mapping : each));
  return [
    `${quote(word)} is not a port mapping`,
    { ...given, ports, to: isLocal ? given.to : host },
  ];
}

/** Returns the options that the user gave, except --to and -p, which a correction may change. */
function otherFlags(command: Cli): string[] {
  return command.options.flatMap((option) => {
    const key = option.attributeName();
    const isGiven = command.getOptionValueSource(key) === 'cli';
    if (!isGiven || key === 'to' || key === 'projectName') return [];
    const flag = option.long ?? '';
    const values = [command.getOptionValue(key) as string | string[]].flat();
    return option.required ? values.flatMap((value) => [flag, value]) : [flag];
  });
}

function commandLine(command: Cli, { target, ports, project, to }: Operands): string {
  const flags = [...(project ? ['-p', project] : []), ...(to ? ['--to', to] : [])];
  const words = [command.name(), target, ...ports, ...flags, ...otherFlags(command)];
  return `portside ${words.map(shellWord).join(' ')}`;
}

/** Throws if a second target stands among the ports, as in `expose db redis`. */
async function refuseSecondTarget(
  { portside, kind }: Guess,
  { target, ports }: Operands,
): Promise<void> {
  const words = ports.filter((word) => /^[a-z]/i.test(word) && word !== 'auto');
  if (words.length === 0) return;
  const { containers } = await portside.listing().catch(() => ({ containers: [] }));
  const second = words.find((word) => targetNames(containers).includes(shortName(word)));
  if (!second) return;
  const [one, other] = [target, second].map(shellWord) as [string, string];
  throw new InvalidError(
    `${kind.name} takes one target, and ${quote(second)} is a second one`,
    kind.sendsTo === 'to'
      ? `To send ${target} there, write \`portside ${kind.name} ${one} PORTS --to ${other}\`.`
      : `Run \`portside ${kind.name} ${one}\` and \`portside ${kind.name} ${other}\`, or list both in portside.yaml.`,
  );
}

/**
 * Throws if the operands are in a guessed syntax. All corrections go into one hint, so that
 * following it leads to no second error.
 */
export async function refuseGuessedSyntax(
  command: Cli,
  guess: Guess,
  given: Operands,
): Promise<void> {
  let fault: string | undefined;
  let operands = given;
  for (const correct of [portsAsProject, portsFirst, portsInTarget, hostAmongPorts]) {
    const correction = await correct(guess, operands);
    fault ??= correction?.[0];
    operands = correction?.[1] ?? operands;
  }
  if (fault) throw new InvalidError(fault, `Run \`${commandLine(command, operands)}\`.`);
  await refuseSecondTarget(guess, given);
}
