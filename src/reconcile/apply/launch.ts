import { EngineError } from '../../docker/client';
import type { Context } from '../../docker/context';
import { startAndListen } from '../../docker/start';
import { RENEW_IMAGE } from '../../model/definition';
import { messageOf, PORT_IS_TAKEN, PortsideError } from '../../model/errors';
import type { PortOccupant } from '../../model/snapshot';
import { FAILED_PREFIX, READY_LINE, STARTING_LINE, WARNING_PREFIX } from '../../sidecar/supervisor';

export const PRIVILEGED: PortOccupant = {
  name: 'the engine may not bind ports below 1024',
  remedy: 'Allow that in its settings',
  isBarred: true,
};

const PORT_REFUSALS: [RegExp, PortOccupant?][] = [
  [PORT_IS_TAKEN],
  [
    /privileged port|vmnetd|not allowed as current user|:(\d{1,3}|10[01]\d|102[0-3]): bind: permission denied/i,
    PRIVILEGED,
  ],
  [
    /forbidden by its access permissions/i,
    {
      name: 'Windows has reserved it',
      remedy: 'Avoid the ranges of `netsh interface ipv4 show excludedportrange protocol=tcp`',
      isBarred: true,
    },
  ],
];

/** How the engine and its runtime say that the container whose network a sidecar joins has stopped or gone. */
const NAMESPACE_GONE =
  /joining network namespace of container|cannot join network|\/proc\/\d+\/ns\/net: no such file/i;

/** A sidecar did not come up. The fields tell the caller what another attempt could do better. */
export class LaunchError extends PortsideError {
  readonly busyPort?: number;
  /** Why the host will not open `busyPort`, though no program uses it. */
  readonly bar?: PortOccupant;
  /** The program that the image lacks, or that does not work there. */
  readonly lacks?: string;
  /** The address that could not be bound was ::1. */
  readonly isOfIpv6: boolean;
  /** The container whose network the sidecar was to join has stopped since the plan was made. */
  readonly isOutOfDate: boolean;

  constructor(output: string[]) {
    const text = output
      .map((line) => line.replace(/^[\d/]+ [\d:]+ socat\[\d+\] \w /, '').replace(FAILED_PREFIX, ''))
      .join('\n');
    const [message, hint] = LaunchError.describe(text);
    super(message, hint, 'START_FAILED');
    // Docker Desktop says "ports are not available" whatever the cause, and the cause after it.
    const [refusal, bar] =
      PORT_REFUSALS.flatMap(([pattern, why]) =>
        text
          .split('\n')
          .filter((line) => pattern.test(line))
          .map((line) => [line, why] as const),
      )[0] ?? [];
    const [, port] = /(?:\b\d+\.\d+\.\d+\.\d+|\]|::1?):(\d+)/.exec(refusal ?? '') ?? [];
    this.busyPort = port ? Number(port) : undefined;
    this.bar = bar;
    this.isOutOfDate = NAMESPACE_GONE.test(text);
    this.isOfIpv6 = /::1\b|0000:0001\]|family not supported/i.test(refusal ?? text);
    this.lacks = /(?<=the image has no )\w+|\b\w+(?= refused the rules)/.exec(text)?.[0];
  }

  private static describe(text: string): [string, string?] {
    const otherImage = `Use the default image, or one with sh, socat and nftables. ${RENEW_IMAGE}`;
    const lacking =
      /the image has no \w+/.exec(text)?.[0] ??
      (/"sh".*not found/.test(text) && 'the image has no sh');
    if (lacking) return [`${lacking}, which this session needs`, otherImage];
    const [, device] = /custom device "([^"]+)"/.exec(text) ?? [];
    if (device) {
      const hint = 'Load its kernel module on that host, or use another engine.';
      return [`the engine's host has no ${device}, which this session needs`, hint];
    }
    const [cause = 'it gave no reason'] = text
      .split('\n')
      .filter((line) => line && !/^\[(NOTICE|WARNING)]/.test(line));
    if (text.includes('nft refused')) {
      const hint =
        'It needs nf_tables with NAT, and for redirect owned tables (Linux 5.12). `portside alias` needs neither.';
      return [`the engine's kernel does not take the nft rules: ${cause}`, hint];
    }
    if (
      /assign requested address|address not available|address is not valid in its context/i.test(
        text,
      )
    ) {
      return [
        `the engine's host does not have the address to listen on: ${cause}`,
        'Use one of its addresses, or 0.0.0.0.',
      ];
    }
    return [`a sidecar did not start: ${cause}`, 'Run `portside doctor`.'];
  }
}

/** Starts a sidecar, and waits until every relay listens. Returns the supervisor's warnings. */
async function launch(context: Context, id: string): Promise<string[]> {
  const output: string[] = [];
  const warnings: string[] = [];
  try {
    for await (const line of startAndListen(context, id)) {
      if (line === READY_LINE) return warnings;
      if (line.startsWith(WARNING_PREFIX)) warnings.push(line.slice(WARNING_PREFIX.length));
      else if (line !== STARTING_LINE) output.push(line);
    }
  } catch (error) {
    if (!(error instanceof EngineError)) throw error;
    output.push(messageOf(error));
  }
  throw new LaunchError(output);
}

/** Starts sidecars together. A far end may wait for its near end, so the first failure ends the wait for the others. */
export async function launchAll(context: Context, ids: string[]): Promise<void> {
  const failure = new AbortController();
  const signal = AbortSignal.any([context.signal, failure.signal]);
  const warnings = await Promise.all(
    ids.map((id) =>
      launch({ ...context, signal }, id).catch((error: unknown) => {
        failure.abort(error);
        return [];
      }),
    ),
  );
  failure.signal.throwIfAborted();
  for (const warning of new Set(warnings.flat())) context.progress.note(warning);
}
