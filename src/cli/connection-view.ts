// What `run` and `connect` say about a connection.
import type { ConnectionInfo, NeighbourInfo } from '../model/api';
import { describeFilter } from '../model/filter';
import { formatPort } from '../model/ports';
import type { Launch } from '../operator';
import { namesOf, unique } from '../util/collections';
import { formatList } from '../util/text';
import { formatTable, terminalWidth } from './table';

const LIMITS_OF_HOOKS =
  'The names work in Node and Python. Bun, Deno and drivers written in C need the host in a variable.';

export function neighbourTable({ neighbours }: ConnectionInfo): string {
  const rows = neighbours.map(({ name, names, address, ports, down }) => {
    const at = ports.map(({ protocol, port, listen }) =>
      port === listen
        ? formatPort(port, protocol)
        : `${formatPort(listen, protocol)} (for ${port})`,
    );
    const others = names.filter((each) => each !== name && !/^[\da-f]{12}$/.test(each));
    const listed = (formatList(at) || 'none yet') + (down ? ' (not running)' : '');
    const cells = [name, address ?? '-', listed, formatList(others, 3)];
    return cells.map((text) => ({ text }));
  });
  return formatTable(['NAME', 'ADDRESS', 'PORTS', 'ALSO CALLED'], rows, terminalWidth());
}

function callersLine({ info, ports, stopped, leavesCallers }: Launch): string | undefined {
  const { service, sessions } = info;
  const meanwhile = stopped.length > 0 ? ` ${service ?? ''} is stopped meanwhile.` : '';
  if (leavesCallers) return `${service ?? ''} keeps its callers.`;
  if (ports.length === 0) return meanwhile.trim() || undefined;
  const called = ports.map(
    ({ listen, protocol }) => `${service ?? ''}:${formatPort(Number(listen), protocol)}`,
  );
  const own = unique(ports.map(({ to, protocol }) => formatPort(to, protocol)));
  const filter = sessions.find((each) => each.filter)?.filter;
  const reach = `reach your command on port ${formatList(own, 3)}.`;
  return filter
    ? `Requests to ${formatList(called, 3)} ${describeFilter(filter)} ${reach} The container keeps the others.`
    : `Calls to ${formatList(called, 3)} ${reach}${meanwhile}`;
}

function neighboursLine({ info, support }: Launch): string {
  const describe = ({ name, address, ports: [first, ...others] }: NeighbourInfo): string[] => {
    if (!first || !address) return [];
    const more = others.length > 0 ? ` (+${others.length})` : '';
    const called = `${name}:${formatPort(first.port, first.protocol)}${more}`;
    return [support === 'none' ? `${called} at ${address}:${first.listen}` : called];
  };
  const reached = info.neighbours.filter(({ down }) => !down).flatMap(describe);
  if (reached.length === 0) return 'No neighbour has a port yet.';
  const limit = support === 'node-and-python' ? ` ${LIMITS_OF_HOOKS}` : '';
  return `Your command can reach ${formatList(reached, support === 'none' ? 4 : 8)}.${limit}`;
}

function downLine({ info }: Launch): string | undefined {
  const down = namesOf(info.neighbours.filter((each) => each.down && each.address));
  if (down.length === 0) return undefined;
  return `${formatList(down)} ${down.length === 1 ? 'is' : 'are'} not running.`;
}

/** What reaches the command, what it can reach, and which variables were changed for that. */
export function startLines(launch: Launch, isVerbose: boolean): string[] {
  const { rewritten } = launch;
  return [
    callersLine(launch),
    neighboursLine(launch),
    downLine(launch),
    rewritten.length > 0 &&
      !isVerbose &&
      `Rewrote ${formatList(rewritten)} for this machine. --verbose shows how.`,
  ].filter((line) => typeof line === 'string');
}
