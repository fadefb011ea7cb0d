import { Agent, type ClientRequest, type IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { inspect } from 'node:util';
import type { Transport } from './transport';
import type { Watchdog } from './watchdog';

/** Node hands each request to this method of its agent, which the types leave out. */
type RequestAgent = Agent & { addRequest: (request: ClientRequest, options: object) => void };

/**
 * Requests with no deadline: their length depends on a container, a registry or the size of some
 * data.
 */
const OPEN_ENDED =
  /^(POST \/(build|images\/create|containers\/[^/]+\/(stop|wait))|(GET|PUT) \/containers\/[^/]+\/(archive|logs)|DELETE \/volumes\/[^?]+)(\?|$)/;
/**
 * Requests that are watched only until the answer starts, since the rest comes when something
 * happens.
 */
const SUBSCRIPTION = /^\/events\b|\/logs\?.*\bfollow=true/;
const READ_SECONDS = 60;
const CHANGE_SECONDS = 180;

/**
 * Returns the seconds that a request may take. The limit matters when the engine answers pings but
 * not this request, as when one connection has died.
 */
function deadlineOf({ method, path }: ClientRequest): number {
  if (OPEN_ENDED.test(`${method} ${path}`)) return Infinity;
  return method === 'GET' ? READ_SECONDS : CHANGE_SECONDS;
}

/** Keeps the connections to an engine, and puts each request under the watchdog. */
export function newAgent(
  transport: Transport,
  watchdog: Watchdog,
  silenceError: (reason: string) => Error,
  onEngineTime: (time: number) => void,
): Agent {
  const agent = new Agent({ keepAlive: true }) as RequestAgent;
  const addRequest = agent.addRequest.bind(agent);
  agent.createConnection = (): Duplex => {
    const connection = transport.open();
    watchdog.addConnection(connection);
    return connection;
  };
  agent.addRequest = (request, options): void => {
    let answer: IncomingMessage | undefined;
    const endWatch = watchdog.watch((reason) => {
      (answer ?? request).destroy(silenceError(reason));
      // Whatever cut this connection off has most likely cut off the idle ones too.
      for (const idle of Object.values(agent.freeSockets).flat()) idle?.destroy();
    }, deadlineOf(request));
    request.once('close', endWatch);
    request.once('response', (response) => {
      answer = response;
      watchdog.onAnswer();
      const time = Date.parse(response.headers.date ?? '');
      if (time) onEngineTime(time);
      if (SUBSCRIPTION.test(request.path)) endWatch();
      // The modem hears only the request's errors. If an answer is cut short, it would wait for ever.
      response.once('error', (error) => request.emit('error', error));
    });
    addRequest(request, options);
  };
  // docker-modem formats each request for its debug log, even when that log is off.
  // A short description of the agent keeps it from formatting every open socket too.
  return Object.assign(agent, { [inspect.custom]: () => 'Agent' });
}
