import type { Splitter } from '../../intakes/intake';
import type { Definition } from '../../model/definition';
import type { NetworkAddress } from '../../model/inventory';
import type { NewSidecar, Session, Sidecar } from '../../model/session';
import type { Secrets } from '../../model/spec';
import { formatList } from '../../util/text';

/** Stops sidecars whose connections lead nowhere. It runs beside the next operations, and is never undone. */
interface Reset {
  type: 'reset';
  sidecars: Sidecar[];
}

interface CreateVolume {
  type: 'create-volume';
}

export interface Create {
  type: 'create';
  sidecars: NewSidecar[];
  secrets?: Secrets;
  /** The names of a self-signed certificate, if one is to be issued. */
  certificateNames?: string[];
  /** The session takes a name or a port that another process may be taking at this moment. */
  isExclusive: boolean;
}

/** A splitter removes itself when no session uses it, so this is never undone. */
interface StartSplitters {
  type: 'start-splitters';
  splitters: Splitter[];
}

/** A container that serves several sessions. */
export interface Shared {
  name: string;
  definition: Definition;
}

/** Starts a shared container, unless it runs. */
interface StartShared {
  type: 'start-shared';
  shared: Shared;
}

/** Stops old sidecars. If this is undone, the networks of `addresses` are locked while they start again. */
interface Stop {
  type: 'stop';
  sidecars: Sidecar[];
  addresses: NetworkAddress[];
}

/** Stops users' containers. `addresses` is where they go back to, if this is undone. */
interface StopContainers {
  type: 'stop-containers';
  names: string[];
  addresses: NonNullable<Session['addresses']>;
}

/** Keeps other changes from taking addresses on the same networks while its operations run. */
interface LockAddresses {
  type: 'lock-addresses';
  addresses: NetworkAddress[];
  operations: Operation[];
}

/** Starts new sidecars together. */
export interface Start {
  type: 'start';
  roles: string[];
  /** `joining` is the roles that join networks. They should get the `wanted` addresses, and none of the `reserved`. */
  joining: string[];
  wanted: NetworkAddress[];
  reserved: NetworkAddress[];
  /** The session's splitters, which exit if the sidecars restart for another address, and must then restart too. */
  splitters: Splitter[];
}

export type Operation = { cause: string } & (
  | Reset
  | CreateVolume
  | Create
  | StartSplitters
  | StartShared
  | Stop
  | StopContainers
  | LockAddresses
  | Start
);

export type CleanUp = { cause: string } & (
  | { type: 'outdate' | 'drain'; sidecars: Sidecar[] }
  | ({ type: 'start-containers' } & Pick<Session, 'stopped' | 'attachments' | 'addresses'>)
  | { type: 'remove'; sidecars: Sidecar[]; running: Sidecar[] }
  | { type: 'remove-volume' }
  | { type: 'leave-shared'; session: Session }
);

/** What is done to the engine for one session, in order. */
export interface Change {
  session: Session;
  /** The ids of the sessions of neighbours that must first give up a port, or must not take it back. */
  inTheWay: string[];
  /** The operations of the change itself. If one fails, those before it are undone. */
  operations: Operation[];
  /** The operations that follow once the new sidecars serve. If one fails, the others are still done. */
  cleanUp: CleanUp[];
}

function flatten(operations: Operation[]): Operation[] {
  return operations.flatMap((each) =>
    each.type === 'lock-addresses' ? [each, ...flatten(each.operations)] : each,
  );
}

export function newSidecarsOf({ operations }: Change): NewSidecar[] {
  return operations.flatMap((each) => (each.type === 'create' ? each.sidecars : []));
}

export function stopsContainers({ operations }: Change): boolean {
  return operations.some(({ type }) => type === 'stop-containers');
}

function subjectsOf(operation: Operation | CleanUp): string[] {
  if ('sidecars' in operation) return operation.sidecars.map(({ role }) => role);
  if (operation.type === 'start-shared') return [operation.shared.name];
  if (operation.type === 'start') return operation.roles;
  if (operation.type === 'stop-containers') return operation.names;
  return operation.type === 'start-containers' ? operation.stopped : [];
}

/** A line for each operation, as in `stop-containers api: an alias takes their place`. */
export function describeOperations({ inTheWay, operations, cleanUp }: Change): string[] {
  const room = inTheWay.map((id) => `make-room ${id}: that connection has a port of this session`);
  const lines = [...flatten(operations), ...cleanUp].map((each) => {
    const what = `${each.type} ${formatList(subjectsOf(each))}`;
    return `${what.trim()}: ${each.cause}`;
  });
  return [...room, ...lines];
}
