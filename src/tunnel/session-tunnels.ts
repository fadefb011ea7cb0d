import { Server } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Context } from '../docker/context';
import { isLoopback } from '../model/addresses';
import { messageOf, messageWithHint, PortsideError } from '../model/errors';
import { isRunning } from '../model/inventory';
import { formatHostPort, type NamedPort } from '../model/ports';
import {
  fullName,
  hostPortOf,
  routeKey,
  runningSidecars,
  type Route,
  type Session,
  type Sidecar,
} from '../model/session';
import { isSameStart } from '../model/spec';
import { callNameOf, destinationOf } from '../relays/tunnel';
import { stopSidecars } from '../resets/stop-sidecars';
import { settleAll } from '../util/collections';
import { bind, type Listener } from '../machine/bind';
import { Outages } from './outages';
import { resetSocket } from './reset-socket';
import { SidecarTunnel } from './sidecar-tunnel';
import type { Tunnel } from './tunnel';
import { forwardDatagrams } from './udp-flows';

const IDLE_CHECK_MS = 1000;

/**
 * Returns the ports of this machine that a sidecar may call. Anyone who can use the engine can write labels, so
 * a route counts only if the user named its port.
 */
export function callablePorts(
  { routes }: Pick<Sidecar, 'routes'>,
  named: NamedPort[],
): Map<string, number> {
  const allowed = routes.filter(
    (route) =>
      route.near !== 'local' &&
      named.some(({ protocol, to }) => protocol === route.protocol && to === route.to),
  );
  return new Map(allowed.map((route) => [callNameOf(route), route.to]));
}

/** This machine's side of some tunnelled sessions: a tunnel to each sidecar, and the ports that listen here. */
export class SessionTunnels {
  /** The tunnels, by the sidecar's id. */
  private readonly tunnels = new Map<string, SidecarTunnel>();
  /** Both maps are keyed by the route and its destination, so that a port stays open while its sidecar is replaced. */
  private readonly listeners = new Map<string, Promise<Listener>>();
  private sidecarOfRoute = new Map<string, string>();
  /** The ids of the replaced sidecars that are being waited for. */
  private readonly finishing = new Set<string>();
  private readonly outages: Outages;

  constructor(
    private readonly context: Context,
    private sessions: Session[],
    private readonly named: NamedPort[],
  ) {
    this.outages = new Outages(context.progress);
  }

  /** Whether any of the sessions is left. */
  get isNeeded(): boolean {
    return this.sessions.length > 0;
  }

  /** Resolves when every port listens and every tunnel is open. */
  async start(): Promise<void> {
    const bindings = this.update();
    await settleAll<unknown>([
      ...bindings,
      ...[...this.tunnels.values()].map(({ current }) => current),
    ]);
  }

  /**
   * Updates the tunnels and listeners to the sessions' present sidecars. `all` is every session that the engine
   * has.
   */
  follow(all: Session[]): void {
    const { progress } = this.context;
    this.sessions = this.sessions.flatMap((before) => {
      const now = all.find(
        ({ id, origin }) => id === before.id && isSameStart(origin, before.origin),
      );
      if (!now) {
        progress.note(`${fullName(before)} was stopped, so its tunnel carries nothing more.`);
      }
      return now ?? [];
    });
    for (const binding of this.update()) {
      binding.catch((error: unknown) => progress.note(messageWithHint(error)));
    }
  }

  /** Waits until a session's sidecars have all frames so far. Returns whether this machine had no more to send. */
  async flush(session: Session): Promise<boolean> {
    const sidecars = [...session.sidecars, ...(session.leaving ?? [])];
    const open = sidecars.flatMap(({ container }) => this.tunnels.get(container.id)?.open ?? []);
    return (await Promise.all(open.map((tunnel) => tunnel.flush()))).every(Boolean);
  }

  /** Ends one session's tunnels, which resets their connections. */
  release({ id }: Session): void {
    this.sessions = this.sessions.filter((each) => each.id !== id);
    void this.update();
  }

  close(): void {
    this.sessions = [];
    void this.update();
  }

  /** Opens and closes tunnels and listeners to match the sessions. Returns the listeners that are newly being bound. */
  private update(): Promise<Listener>[] {
    const sidecars = this.sessions.flatMap((session) => session.sidecars);
    this.updateTunnels(runningSidecars(this.sessions));
    return this.updateListeners(sidecars);
  }

  private updateTunnels(running: Sidecar[]): void {
    const leaving = this.sessions.flatMap((session) => session.leaving ?? []);
    const kept = [...running, ...leaving.filter(({ container }) => isRunning(container))];
    for (const [id, tunnel] of this.tunnels) {
      if (kept.some(({ container }) => container.id === id)) continue;
      tunnel.close();
      this.tunnels.delete(id);
      this.outages.forget(id);
    }
    for (const sidecar of running.filter(({ container }) => !this.tunnels.has(container.id))) {
      const { id } = sidecar.container;
      const callable = callablePorts(sidecar, this.named);
      const watcher = this.outages.watcherFor(sidecar);
      this.tunnels.set(id, new SidecarTunnel(this.context, id, callable, watcher));
    }
    for (const { container } of leaving) {
      if (isRunning(container) && !this.finishing.has(container.id)) {
        void this.stopWhenIdle(container.id);
      }
    }
  }

  /** Stops a replaced sidecar after its last connection. Only this end knows when that connection is over. */
  private async stopWhenIdle(id: string): Promise<void> {
    this.finishing.add(id);
    do await sleep(IDLE_CHECK_MS, undefined, { ref: false });
    while (this.tunnels.get(id)?.open?.hasConnections);
    // If this fails, the next look at the engine tries again.
    if (this.isNeeded) await stopSidecars(this.context, [id]).catch(() => undefined);
    this.finishing.delete(id);
  }

  private updateListeners(sidecars: Sidecar[]): Promise<Listener>[] {
    // Of an old and a new sidecar for one route, the one that runs comes last, and so wins.
    const wanted = sidecars
      .toSorted((a, b) => Number(isRunning(a.container)) - Number(isRunning(b.container)))
      .flatMap(({ session, routes, container }) =>
        routes
          .filter(({ near, address }) => near === 'local' && isLoopback(address))
          .map((route) => {
            const destination = destinationOf(session, route);
            return {
              route,
              destination,
              key: `${routeKey(route)} ${destination}`,
              id: container.id,
            };
          }),
      );
    this.sidecarOfRoute = new Map(wanted.map(({ key, id }) => [key, id]));
    const closings: Promise<unknown>[] = [];
    for (const [key, listener] of this.listeners) {
      if (this.sidecarOfRoute.has(key)) continue;
      this.listeners.delete(key);
      closings.push(listener.then((open) => open.close()));
    }
    const closed = Promise.allSettled(closings);
    return wanted.flatMap(({ key, route, destination }) => {
      if (this.listeners.has(key)) return [];
      const listening = closed.then(() => this.listen(key, route, destination));
      this.listeners.set(key, listening);
      return [listening];
    });
  }

  private async listen(key: string, route: Route, destination: string): Promise<Listener> {
    const port = hostPortOf(route);
    const listener = await bind(port).catch((error: unknown) => {
      const fault = `cannot listen on ${formatHostPort(port)}: ${messageOf(error)}`;
      throw new PortsideError(fault, 'Free that port, and connect again.', 'PORT_IN_USE');
    });
    const openTunnel = (): Promise<Tunnel> =>
      this.tunnels.get(this.sidecarOfRoute.get(key) ?? '')?.current ??
      Promise.reject(new PortsideError('its sidecar is not running'));
    if (listener instanceof Server) {
      listener.on('connection', (client) => {
        client.on('error', () => undefined);
        openTunnel().then(
          (tunnel) => tunnel.carry(client, destination),
          () => resetSocket(client),
        );
      });
    } else {
      forwardDatagrams(listener, destination, openTunnel);
    }
    return listener;
  }
}
