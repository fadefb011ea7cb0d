import { addAbortSignal } from 'node:stream';
import { EngineError } from '../engine/client';
import { startContainer } from '../engine/containers';
import { attach, frames, splitLines } from '../engine/streams';
import { codeOf, messageOf, PortsideError } from '../model/errors';
import { FAILED_PREFIX, READY_LINE } from '../sidecar/log-lines';
import type { Context } from './context';

const READY_WITHIN_MS = 180_000;

/** A sidecar did not come up. The fields tell the caller what another attempt could do better. */
export class LaunchError extends PortsideError {
  readonly busyPort?: number;
  readonly lacksNft: boolean;

  constructor(output: string[]) {
    const text = output
      .map((line) => line.replace(/^[\d/]+ [\d:]+ socat\[\d+\] \w /, '').replace(FAILED_PREFIX, ''))
      .join('\n');
    const [message, hint] = LaunchError.describe(text);
    super(message, hint);
    const inUse = text
      .split('\n')
      .find((line) =>
        /already (allocated|in use)|address in use|ports are not available/i.test(line),
      );
    const [, port] = /(?:\d+\.\d+\.\d+\.\d+|\]|::):(\d+)/.exec(inUse ?? '') ?? [];
    this.busyPort = port ? Number(port) : undefined;
    this.lacksNft = /has no nft|nft refused/.test(text);
  }

  private static describe(text: string): [string, string?] {
    const otherImage = 'Use the default image, or one with sh, socat and nftables.';
    const lacking =
      /the image has no \w+/.exec(text)?.[0] ??
      (/"sh".*not found/.test(text) && 'the image has no sh');
    if (lacking) return [`${lacking}, which this session needs`, otherImage];
    const [cause = 'it gave no reason'] = text.split('\n').filter(Boolean);
    if (text.includes('nft refused')) {
      const hint =
        'It needs nf_tables with NAT, and for redirect owned tables (Linux 5.12). `portside alias` needs neither.';
      return [`the engine's kernel does not take the nft rules: ${cause}`, hint];
    }
    if (/assign requested address|address not available/i.test(text)) {
      return [
        `the engine's host does not have the address to listen on: ${cause}`,
        'Use one of its addresses, or 0.0.0.0.',
      ];
    }
    return [`a sidecar did not start: ${cause}`, 'Run `portside doctor`.'];
  }
}

/** Starts a sidecar, and returns when its supervisor reports that every relay listens. */
export async function launch({ engine, signal }: Context, id: string): Promise<void> {
  const stream = await attach(engine, id);
  const output: string[] = [];
  try {
    await startContainer(engine, id).catch((error: unknown) => {
      throw error instanceof EngineError ? new LaunchError([messageOf(error)]) : error;
    });
    const timer = setTimeout(() => stream.destroy(), READY_WITHIN_MS);
    stream.once('close', () => clearTimeout(timer));
    for await (const line of splitLines(frames(addAbortSignal(signal, stream)))) {
      if (line === READY_LINE) return;
      output.push(line);
    }
  } catch (error) {
    if (codeOf(error) !== 'ERR_STREAM_PREMATURE_CLOSE') throw error;
    output.push('it was not ready in time');
  } finally {
    stream.destroy();
  }
  throw new LaunchError(output);
}
