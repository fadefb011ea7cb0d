// The variables of a process that stands in for a service.
import type { NeighbourInfo } from '../../model/api';
import type { PortRequest } from '../../model/ports';
import type { Variable } from '../../model/variables';
import { unique, uniqueBy } from '../../util/collections';
import { formatList, shellWord } from '../../util/text';
import type { KnownHost } from '../names/known-hosts';
import type { Service } from '../service';
import { adaptVariables } from './adapt';
import { moveListenPorts } from './listen-ports';
import { overriddenNames, type Overrides } from './overrides';
import { bypassProxy, usesProxy } from './proxy';
import { rewrite, type NameSupport } from './rewrite';

export interface EnvironmentRequest {
  service?: Service;
  /** The variables to use where there is no service. */
  otherwise: Variable[];
  /** The variables that the process has anyway. */
  shell: Variable[];
  ports: PortRequest[];
  knownHosts: KnownHost[];
  support: NameSupport;
  overrides: Overrides;
  /** The folder for copies of secrets. */
  folder: string;
}

export interface Environment {
  /** The variables to set, which override the shell's. */
  variables: Variable[];
  /** The names of the variables whose hosts or ports were rewritten. */
  rewritten: string[];
  details: string[];
  warnings: string[];
}

/** Sets an existing PORT to the port on which the process must listen, if there is only one such port. */
function withOwnPort(variables: Variable[], ports: PortRequest[]): Variable[] {
  const [port, second] = unique(ports.map(({ to }) => String(to)));
  return variables.map(([name, value]) => [
    name,
    name === 'PORT' && port && !second ? port : value,
  ]);
}

/**
 * Returns the variables of a connection with no service: NAME_HOST for each neighbour, and NAME_PORT, or
 * NAME_PORT_NUMBER for each of several ports.
 */
export function neighbourVariables(neighbours: NeighbourInfo[]): Variable[] {
  return neighbours.flatMap(({ name, address, ports }): Variable[] => {
    const prefix = name.toUpperCase().replace(/\W|^(?=\d)/g, '_');
    const numbers = uniqueBy(ports, ({ port }) => String(port));
    const portVariables = numbers.map(({ port, listen }): Variable => [
      `${prefix}_PORT${numbers.length > 1 ? `_${port}` : ''}`,
      String(listen),
    ]);
    return address ? [[`${prefix}_HOST`, address], ...portVariables] : [];
  });
}

/**
 * Returns a warning that names the shell's variables which the service's files replace with another value,
 * if any.
 */
export function hiddenShellWarning(
  service: Service,
  variables: Variable[],
  shell: Variable[],
  overrides: Overrides,
): string | undefined {
  const shellValues = new Map(shell);
  const imageValues = new Map(service.imageEnvironment);
  const given = new Map(variables);
  const hidden = service.environment
    .filter(([name, value]) => imageValues.get(name) !== value && given.has(name))
    .filter(([name, value]) => ![undefined, value, given.get(name)].includes(shellValues.get(name)))
    .map(([name]) => name)
    .filter((name) => !overriddenNames(overrides).includes(name));
  const [first] = hidden;
  if (first === undefined) return undefined;
  return `The service's ${formatList(hidden, 20)} ${hidden.length > 1 ? 'hide' : 'hides'} your shell's. To keep yours, add \`-e ${shellWord(first)}\`.`;
}

export async function makeEnvironment(request: EnvironmentRequest): Promise<Environment> {
  const { service, shell, knownHosts, support, overrides } = request;
  const overridden = overriddenNames(overrides);
  const adapted = service
    ? await adaptVariables(service, request.folder, overridden)
    : { variables: request.otherwise, details: [], warnings: [] };
  const isLeftToUs = ([name]: Variable): boolean => !overridden.includes(name);
  const given = adapted.variables.filter(isLeftToUs);
  const listening = moveListenPorts(given, request.ports, knownHosts);
  // The manual says that PORT is changed, so that change is not reported.
  const moved = listening.map(([name]) => name).filter((name) => name !== 'PORT');
  const rewritten = rewrite([...new Map([...given, ...listening])], knownHosts, support);
  const own = withOwnPort(rewritten.variables, request.ports);

  // The service never ran behind the shell's proxy, so its own `no_proxy` does not list its neighbours.
  const meetsNewProxy = support !== 'none' && usesProxy(shell);
  const names = meetsNewProxy ? knownHosts.flatMap((host) => (host.isOpen ? [] : host.name)) : [];
  const all = [...shell, ...own].filter(isLeftToUs).concat(overrides.set);
  const bypass = bypassProxy(all, [...rewritten.addresses, ...names]);
  return {
    variables: [...new Map([...[...own, ...bypass].filter(isLeftToUs), ...overrides.set])],
    rewritten: unique([...moved, ...rewritten.names]),
    details: [
      ...adapted.details,
      ...moved.map((name) => `Rewrote ${name}: it names your process's port`),
      ...rewritten.details,
    ],
    warnings: [...(service?.warnings ?? []), ...adapted.warnings, ...rewritten.warnings],
  };
}
