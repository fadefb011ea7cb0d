// The actions whose process carries a tunnel.
import { once } from 'node:events';
import type { CarrierConfig } from '../controller/carrier';
import type { Context } from '../docker/context';
import type { SessionInfo } from '../model/api';
import type { NamedPort } from '../model/ports';
import type { Session } from '../model/session';
import { requestedPorts } from '../model/spec';
import { readSessions } from '../reconcile/observe/listing';
import { toSessionInfo } from '../reconcile/report/info';
import type { SessionFlags } from '../spec/session-input';
import { refuseOtherFlags } from '../spec/unfit-flags';
import { TUNNEL } from '../transports/tunnel';
import { keepingAlive } from '../util/keep-alive';
import { makerOf, withContext, type Client } from './client';
import { neverAborted } from './handles';
import { repairInProcess, requestKeeper } from './repairs';
import { servicesOf, stop } from './sessions';

const OPTIONS_OF_LOCAL = ['kind', 'target', 'ports', 'image', 'cut', 'allow', 'header', 'path'];

/** Carries and repairs the sessions, until they are stopped or the context is aborted. */
async function carry(
  client: Client,
  context: Context,
  sessions: Session[],
  ports: NamedPort[],
  onReady: () => void,
): Promise<void> {
  const { SessionTunnels } = await import('../tunnel/session-tunnels');
  const tunnels = new SessionTunnels(context, sessions, ports);
  const done = new AbortController();
  const signal = AbortSignal.any([context.signal, done.signal]);
  try {
    await keepingAlive(tunnels.start());
    onReady();
    const repairer = await repairInProcess(client, context, sessions);
    repairer.watchers.add((listing) => {
      tunnels.follow(listing.sessions);
      if (!tunnels.isNeeded) done.abort();
    });
    if (!signal.aborted) await keepingAlive(once(signal, 'abort'));
  } finally {
    tunnels.close();
    await client.repairer?.delete(sessions);
  }
}

/** Makes this process the one that `portside connect` leaves in the background. */
export function runCarrier(
  client: Client,
  { startIds, ports }: CarrierConfig,
  onReady: () => void,
): Promise<void> {
  return withContext(client, {}, async (context) => {
    const all = await readSessions(context.engine);
    const own = all.filter(({ origin }) => startIds.includes(origin.startId ?? ''));
    await carry(client, context, own, ports, onReady);
  });
}

/** `redirect --local`. It runs until the client's signal is aborted, or its session is stopped. */
export function redirectLocally(
  client: Client,
  flags: SessionFlags,
  onReady: (session: SessionInfo) => void,
): Promise<void> {
  return withContext(client, {}, async (context) => {
    const { readFlags } = await import('../spec/session-input');
    const { startSession } = await import('../reconcile/operations/start');
    const { tunnelOrigin } = await import('../tunnel/origin');
    const folder = client.invocation.cwd;
    const declaration = readFlags({ image: context.image, ...flags }, folder);
    const { spec } = declaration;
    const asked = { ...spec, to: spec.to !== 'host' };
    refuseOtherFlags(asked, OPTIONS_OF_LOCAL, '--local sends the traffic to this machine as it is');
    const maker = await makerOf(client, context);
    const session = await startSession(
      context,
      {
        ...declaration,
        spec: { ...spec, route: TUNNEL },
        origin: { folder, maker, attached: true, ...tunnelOrigin(context.engine) },
      },
      servicesOf(client, context, flags),
    );
    try {
      await requestKeeper(client, context);
      await carry(client, context, [session], requestedPorts(spec) ?? [], () =>
        onReady(toSessionInfo(session)),
      );
    } finally {
      await stop(client, session, neverAborted());
    }
  });
}
