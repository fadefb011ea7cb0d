import type { Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Context } from '../docker/context';
import { execute } from '../docker/streams';
import { PortsideError } from '../model/errors';
import { ATTACH_SCRIPT } from '../relays/tunnel';
import { BadFrameError } from './frames';
import { openTunnel } from './open';
import type { Tunnel } from './tunnel';

/** On a network that has gone, a request gets neither an answer nor an error. */
const REQUEST_TIMEOUT_MS = 10_000;
const MAX_BACKOFF_MS = 2000;
/** A sidecar that is being replaced fails fewer times than this, and is not worth a message. */
const FAILURES_TO_REPORT = 4;

export interface TunnelWatcher {
  /** The tunnel has ended, and is being opened again. */
  onLost(): void;
  /** Opening the tunnel has failed several times, or the sidecar has broken the protocol. */
  onDown(reason: unknown): void;
  onOpen(): void;
}

/** Keeps a tunnel to one of a session's sidecars open, and opens it again whenever it ends. */
export class SidecarTunnel {
  private readonly closing = new AbortController();
  /** The open tunnel, or undefined between two tunnels. */
  open: Tunnel | undefined;
  /** The tunnel that is open, or the attempt to open one that was made last. */
  current: Promise<Tunnel>;

  constructor(
    private readonly context: Context,
    private readonly sidecarId: string,
    private readonly callable: ReadonlyMap<string, number>,
    private readonly watcher: TunnelWatcher,
  ) {
    this.current = this.attach();
    void this.keepOpen();
  }

  private get isClosed(): boolean {
    return this.closing.signal.aborted;
  }

  private async startExec(): Promise<Duplex> {
    const { engine } = this.context;
    const starting = execute(engine, this.sidecarId, ['sh', '-c', ATTACH_SCRIPT]);
    const timeout = sleep(REQUEST_TIMEOUT_MS, undefined, { ref: false });
    const stream = await Promise.race([starting, timeout]);
    if (stream) return stream;
    starting.then(
      (late) => late.destroy(),
      () => undefined,
    );
    throw new PortsideError('the engine does not answer');
  }

  private async attach(): Promise<Tunnel> {
    const tunnel = await openTunnel(await this.startExec(), this.context.progress, this.callable);
    if (this.isClosed) tunnel.close();
    return tunnel;
  }

  private async serve(tunnel: Tunnel): Promise<void> {
    if (this.isClosed) return;
    this.open = tunnel;
    this.watcher.onOpen();
    const reason = await tunnel.ended;
    this.open = undefined;
    if (this.closing.signal.aborted) return;
    this.watcher.onLost();
    // A sidecar that breaks the rules would do so again, and the user must know.
    if (reason instanceof BadFrameError) this.watcher.onDown(reason);
  }

  private async keepOpen(): Promise<void> {
    for (let failures = 0; ;) {
      try {
        const tunnel = await this.current;
        failures = 0;
        await this.serve(tunnel);
      } catch (error) {
        if (++failures === FAILURES_TO_REPORT && !this.isClosed) this.watcher.onDown(error);
      }
      const pause = Math.min(100 * 2 ** failures, MAX_BACKOFF_MS);
      await sleep(pause, undefined, { signal: this.closing.signal }).catch(() => undefined);
      if (this.isClosed) return;
      this.current = this.attach();
    }
  }

  close(): void {
    this.closing.abort();
    this.current.then(
      (tunnel) => tunnel.close(),
      () => undefined,
    );
  }
}
