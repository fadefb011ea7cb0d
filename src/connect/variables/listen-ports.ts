// After `run api 8080:5080`, the variables that tell the service where to listen must say 5080.
import type { PortRequest } from '../../model/ports';
import type { Variable } from '../../model/variables';
import type { KnownHost } from '../names/known-hosts';
import { oneOf, roleOf, wordsOf } from './roles';

/** A name that has only these words before PORT is about the process itself, as in QUARKUS_HTTP_PORT. */
const OWN_WORD = oneOf(String.raw`
  APP APPLICATION SERVER SERVICE WEB API HTTPS? SSL TLS GRPC TCP UDP WS LISTEN LISTENING BIND RUN DEV
  MANAGEMENT ADMIN METRICS HEALTH
  ASPNETCORE DOTNET KESTREL SPRING QUARKUS MICRONAUT KTOR PLAY JETTY TOMCAT NODE NEXT NUXT NITRO VITE FASTIFY
  EXPRESS FLASK DJANGO FASTAPI UVICORN GUNICORN GRANIAN STREAMLIT GRADIO RAILS PUMA ROCKET PHX OCTANE \d+
`);
/** ASP.NET's HTTPS_PORT is where it redirects browsers to. HTTPS_PORTS is where it listens. */
const REDIRECT_PORT = 'ASPNETCORE_HTTPS_PORT';
const LISTEN_WORD = oneOf('LISTEN LISTENERS? BIND KESTREL ASPNETCORE DOTNET');
const ADDRESS_WORD = oneOf('ADDR ADDRESS URLS');

const WILDCARD = String.raw`0\.0\.0\.0|\[::\]|[+*]`;
const LOOPBACK = String.raw`localhost|127\.0\.0\.1|\[::1\]`;
const LOCAL_HOST = new RegExp(`^(?:${WILDCARD}|${LOOPBACK}|::1?)?$`);

/** Matches the port after one of these hosts, or after none, as in Go's `:8080`. */
function portAfter(hosts: string): RegExp {
  return new RegExp(
    String.raw`(?<=(?:^|[\s,;=]|//|["'](?!:))(?:${hosts})?:)\d{1,5}(?![\w.@:-])`,
    'g',
  );
}

const WILDCARD_PORT = portAfter(WILDCARD);
const LOCAL_PORT = portAfter(`${WILDCARD}|${LOOPBACK}`);
/** A property among a runtime's options, such as `-Dserver.port=8080`. */
const PROPERTY = /(?<=(?:^|\s)(?:-D|--)([\w.-]{1,100})=)\d{1,5}(?!\S)/g;

function beginsWithOneOf(words: string[], phrases: Set<string>): boolean {
  return words.some((_, index) => phrases.has(words.slice(0, index + 1).join(' ')));
}

class OwnNames {
  private readonly own: Set<string>;
  private readonly neighbours: Set<string>;
  /** The prefixes that have a host elsewhere, as SERVER does with SERVER_HOST=db. */
  private readonly elsewhere: Set<string>;

  constructor(variables: Variable[], knownHosts: KnownHost[]) {
    const phrase = (name: string): string => wordsOf(name).join(' ');
    const namesOf = (hosts: KnownHost[]): string[] => hosts.flatMap(({ names }) => names);
    this.own = new Set(knownHosts.flatMap(({ name, isSelf }) => (isSelf ? wordsOf(name) : [])));
    this.neighbours = new Set(namesOf(knownHosts.filter(({ isSelf }) => !isSelf)).map(phrase));
    this.elsewhere = new Set(
      variables
        .filter(([name, value]) => roleOf(name) === 'host' && !LOCAL_HOST.test(value))
        .map(([name]) => wordsOf(name).slice(0, -1).join(' ')),
    );
  }

  private isOwn(prefix: string[]): boolean {
    const isOwnWord = (word: string): boolean => OWN_WORD.test(word) || this.own.has(word);
    return prefix.every(isOwnWord) && !beginsWithOneOf(prefix, this.neighbours);
  }

  isPort(name: string): boolean {
    const words = wordsOf(name);
    const isPort = /^PORTS?$/.test(words.pop() ?? '') && name !== REDIRECT_PORT;
    const isElsewhere =
      words.length > 0 ? beginsWithOneOf(words, this.elsewhere) : this.elsewhere.has('');
    return isPort && this.isOwn(words) && !isElsewhere;
  }

  /**
   * Whether a variable says where the process listens. In others, such as PUBLIC_URL, localhost means the
   * port that Docker publishes for a browser.
   */
  isAddress(name: string): boolean {
    const words = wordsOf(name);
    if (words.some((word) => LISTEN_WORD.test(word))) return !words.includes('ADVERTISED');
    return ADDRESS_WORD.test(words.pop() ?? '') && this.isOwn(words);
  }
}

/**
 * Returns only the variables that name one of the service's own ports, changed to the port that the
 * process listens on.
 */
export function moveListenPorts(
  variables: Variable[],
  ports: PortRequest[],
  knownHosts: KnownHost[],
): Variable[] {
  const moves = new Map(ports.map(({ listen, to }) => [String(Number(listen)), String(to)]));
  const move = (port: string): string => moves.get(port) ?? port;
  const names = new OwnNames(variables, knownHosts);
  const movedValue = ([name, value]: Variable): string => {
    if (/^[\d\s,;]+$/.test(value)) return names.isPort(name) ? value.replace(/\d+/g, move) : value;
    if (!['host', 'unknown'].includes(roleOf(name))) return value;
    return value
      .replace(names.isAddress(name) ? LOCAL_PORT : WILDCARD_PORT, move)
      .replace(PROPERTY, (port, key: string) => (names.isPort(key) ? move(port) : port));
  };
  return variables.flatMap((variable): Variable[] => {
    const value = movedValue(variable);
    return value === variable[1] ? [] : [[variable[0], value]];
  });
}
