import { userInfo } from 'node:os';
import type { Engine } from '../docker/client';
import { thisProcess } from '../machine/processes';
import { tryOrUndefined } from '../model/errors';
import type { Origin } from '../model/spec';
import { digest } from '../util/collections';

/** What a tunnelled session records about who is at this end. */
export function tunnelOrigin({ remoteHost }: Engine): Origin {
  const { host, machine } = thisProcess();
  const name = tryOrUndefined(() => userInfo().username) ?? 'someone';
  return {
    user: `${name} on ${host}`,
    ...(remoteHost && { remoteMachine: digest([name, machine || host]) }),
  };
}
