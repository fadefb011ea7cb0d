import { randomBytes, timingSafeEqual } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { CallInfo } from '../../model/api';
import { codeOf, messageOf, PortsideError } from '../../model/errors';
import { Queue } from '../../util/queue';
import { pageDocument, toLine } from './document';
import { MAX_PAGE_CALLS, type PageState } from './messages';

/** The size of the calls that are kept for a page that opens later. */
const MAX_HISTORY_BYTES = 16 << 20;
/** A page that is this far behind is cut off. It then connects again, and starts from the history. */
const MAX_BACKLOG_BYTES = 2 * MAX_HISTORY_BYTES;
const GOODBYE_MS = 500;

const toEvent = (lines: string[]): string => `${lines.map((line) => `data: ${line}`).join('')}\n`;

/** Serves the live page on loopback. It only reads, and only to those who have its URL. */
export class PageServer {
  private readonly token = randomBytes(16).toString('hex');
  private readonly document = pageDocument('server');
  private readonly server = createServer((request, response) => this.answer(request, response));
  private readonly pages = new Set<ServerResponse>();
  private readonly history = new Queue<string>();
  private historyBytes = 0;
  private forgotten = 0;

  constructor(private state: PageState) {}

  /** Starts to listen, on any free port if `port` is 0, and returns the page's URL. */
  async listen(port: number): Promise<string> {
    try {
      await once(this.server.listen(port, '127.0.0.1'), 'listening');
    } catch (error) {
      const hint = 'Name another, or give --web no port.';
      if (codeOf(error) === 'EADDRINUSE') {
        throw new PortsideError(`port ${port} is in use`, hint, 'PORT_IN_USE');
      }
      throw new PortsideError(`cannot listen on port ${port}: ${messageOf(error)}`, hint);
    }
    return `http://127.0.0.1:${(this.server.address() as AddressInfo).port}/?token=${this.token}`;
  }

  private hasToken(query: string): boolean {
    const given = Buffer.from(new URLSearchParams(query).get('token') ?? '');
    return given.length === this.token.length && timingSafeEqual(given, Buffer.from(this.token));
  }

  private answer({ method, url = '', headers }: IncomingMessage, response: ServerResponse): void {
    const [path, query = ''] = url.split('?', 2);
    const send = (status: number, type: string, body?: string): void => {
      response.writeHead(status, {
        'content-type': `${type}; charset=utf-8`,
        'content-security-policy': `${this.document.policy}; frame-ancestors 'none'`,
        'cross-origin-resource-policy': 'same-origin',
        'x-content-type-options': 'nosniff',
        'referrer-policy': 'no-referrer',
        'cache-control': 'no-store',
      });
      if (body !== undefined) response.end(body);
    };
    // Another site can point its own name at 127.0.0.1. The port may differ, as behind `ssh -L`.
    if (!/^(?:127\.0\.0\.1|localhost|\[::1\])(?::\d+)?$/i.test(headers.host ?? '')) {
      send(403, 'text/plain', 'This page answers only as 127.0.0.1 or localhost.\n');
    } else if (!this.hasToken(query)) {
      send(403, 'text/plain', 'Open the whole URL that `portside trace --web` has printed.\n');
    } else if (method !== 'GET') {
      send(405, 'text/plain', 'This page only reads.\n');
    } else if (path === '/') {
      send(200, 'text/html', this.document.start + this.document.end);
    } else if (path === '/calls') {
      send(200, 'text/event-stream');
      this.pages.add(response.on('close', () => this.pages.delete(response)));
      response.write(toEvent([this.stateLine(), ...this.history]));
    } else {
      send(404, 'text/plain', 'There is no such page.\n');
    }
  }

  private stateLine(): string {
    const { state, forgotten } = this;
    const note = `A page that opens now lacks the first ${forgotten} calls.`;
    return toLine({ state: forgotten > 0 ? { ...state, notes: [...state.notes, note] } : state });
  }

  private broadcast(lines: string[]): void {
    for (const page of this.pages) {
      if (page.writableLength > MAX_BACKLOG_BYTES) page.destroy();
      else page.write(toEvent(lines));
    }
  }

  add(calls: CallInfo[]): void {
    const { history } = this;
    const lines = calls.map(toLine);
    for (const line of lines) {
      history.push(line);
      this.historyBytes += line.length;
    }
    while (history.length > MAX_PAGE_CALLS || this.historyBytes > MAX_HISTORY_BYTES) {
      this.historyBytes -= history.shift()?.length ?? 0;
      this.forgotten++;
    }
    this.broadcast(lines);
  }

  setState(state: PageState): void {
    this.state = state;
    this.broadcast([this.stateLine()]);
  }

  /** Lets the open pages take what was sent to them, for a moment, and stops. */
  async close(): Promise<void> {
    const sent = [...this.pages].map((page) => once(page.end(), 'close'));
    await Promise.race([Promise.all(sent), sleep(GOODBYE_MS)]);
    this.server.close().closeAllConnections();
  }
}
