/** A piece of traffic, as connect.sh logs it. */
export interface Captured {
  port: string;
  connection: string;
  fromClient: boolean;
  bytes: Buffer;
}

export const READY_LINE = 'portside: ready';
export const FAILED_PREFIX = 'portside: failed: ';

export function parseCaptured(line: string): Captured | undefined {
  const [, port, connection = '', direction, hex = ''] =
    /^data (\S+) (\d+) ([<>]) ([\da-f]+)$/.exec(line) ?? [];
  if (!port) return undefined;
  return { port, connection, fromClient: direction === '>', bytes: Buffer.from(hex, 'hex') };
}

/** The supervisor's report of a relay that has died and is not back yet. */
export function downRelay(lines: readonly string[]): string | undefined {
  const down = new Map<string, string>();
  for (const line of lines) {
    const [, event, report = '', name = ''] =
      /^portside: (down|restarting): ((\S+).*)/.exec(line) ?? [];
    if (line === READY_LINE) down.clear();
    else if (event === 'down') down.set(name, report);
    else down.delete(name);
  }
  return [...down.values()][0];
}
