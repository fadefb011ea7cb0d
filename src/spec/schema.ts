import * as z from 'zod';
import { KINDS } from '../kinds';
import type { KindOption } from '../kinds/kind';
import { normalCidr } from '../model/addresses';
import { messageWithHint, PortsideError } from '../model/errors';
import { parseHeaders, parsePaths } from '../model/filter';
import { checkImageName, checkSessionName, parseDestination, parseTarget } from '../model/names';
import { parsePorts, splitList, splitMappings } from '../model/ports';
import { RELAYS } from '../relays';
import { namesOf, unique } from '../util/collections';
import { quote, suggestion } from '../util/text';

/**
 * Turns a parser that throws into a zod step, so that flags, files and labels share its error
 * messages.
 */
export function parsedBy<In, Out>(parse: (value: In) => Out): z.ZodTransform<Out, In> {
  return z.transform((value: In, context): Out => {
    try {
      return parse(value);
    } catch (error) {
      if (!(error instanceof PortsideError)) throw error;
      context.issues.push({ code: 'custom', input: value, message: messageWithHint(error) });
      return z.NEVER;
    }
  });
}

export function text(check: (value: string) => unknown): z.ZodType<string> {
  return z.string({ error: 'expected a single value' }).pipe(
    parsedBy((value: string) => {
      check(value.trim());
      return value.trim();
    }),
  );
}

function matching(pattern: RegExp, what: string): z.ZodType<string> {
  return text((value) => {
    if (!pattern.test(value)) throw new PortsideError(`${quote(value)} is not ${what}`);
  });
}

export function word(words: string[]): z.ZodType<string> {
  const choices = words.join(', ');
  const error = ({ input }: { input: unknown }): string => {
    if (typeof input !== 'string') return `expected one of ${choices}`;
    const meant = suggestion(input, words);
    return `${quote(input)} is not one of ${choices}${meant ? `. ${meant}` : ''}`;
  };
  return z.preprocess(
    (value) => (typeof value === 'string' ? value.trim().toLowerCase() : value),
    z.enum(words, { error }),
  );
}

/** A schema for one value or a list of values. Unlike `list`, it does not split them. */
export function values<Out>(
  parse: (items: string[]) => Out,
  error: string = 'expected a value or a list of values',
): z.ZodType<Out> {
  const item = z.union([z.string(), z.number()]);
  return z
    .union([item, z.array(item)], { error })
    .pipe(parsedBy((value) => parse([value].flat().map(String))));
}

function list<Out>(parse: (items: string[]) => Out): z.ZodType<Out> {
  return values((items) => parse(splitList(items)));
}

/**
 * A switch that is off becomes undefined, so that `capture: false` is the same session as no
 * `capture` at all.
 */
export const flag = z.union([z.boolean(), z.string()], { error: 'expected true or false' }).pipe(
  parsedBy((value: boolean | string): true | undefined => {
    const answer = String(value).trim().toLowerCase();
    if (['true', 'yes', 'on', '1'].includes(answer)) return true;
    if (['false', 'no', 'off', '0'].includes(answer)) return undefined;
    throw new PortsideError(`${quote(answer)} is not true or false`);
  }),
);

const ports = list((given): string[] | 'auto' => {
  const items = splitMappings(given);
  if (items.join().toLowerCase() === 'auto') return 'auto';
  if (items.length === 0) throw new PortsideError('the list of ports is empty');
  parsePorts(items);
  return items.map((item) => item.toLowerCase());
});

const cidrs = list((items) => {
  if (items.length === 0) throw new PortsideError('the list of allowed addresses is empty');
  return items.map((item) => {
    const cidr = normalCidr(item);
    if (cidr) return cidr;
    throw new PortsideError(`${quote(item)} is not an address range`, 'Write it as 10.0.0.0/8.');
  });
});

const socatOptions = list((items) => items.map((item) => item.toLowerCase().replace(/=$/, '')));
const fileName = matching(/^[^\0]+$/, 'a file name');
// Docker takes any text for a network's name.
const networkName = matching(/^\P{Cc}+$/u, 'a valid name');

function kindOption({ value, isList, parse = String }: KindOption): z.ZodType {
  if (!value) return flag;
  if (!isList) {
    const single = z.union([z.string(), z.number()], {
      error: 'expected a single value. Put JSON in quotes.',
    });
    return single.pipe(parsedBy(parse));
  }
  return list((items) => {
    if (items.length === 0) throw new PortsideError('the list is empty');
    return unique(items.map(parse)).sort();
  });
}

const kindOptions = KINDS.flatMap(({ name, options = {} }) =>
  Object.entries(options).map(([key, option]) => [
    key,
    kindOption(option).describe(`For a ${name}: ${option.help}.`),
  ]),
);

export const nameSchema = text(checkSessionName);

const options = {
  target: text(parseTarget).describe('The container or service; for an alias, the name to take.'),
  ports: ports.describe('LISTEN:TO mappings as in `docker run -p`, or `auto` for an expose.'),
  to: text(parseDestination).describe('host, container/NAME, service/NAME, a name or an address.'),
  network: networkName.describe('The Docker network to use.'),
  image: text(checkImageName).describe('The sidecar image.'),
  relay: word(namesOf(RELAYS)).describe('What carries the traffic.'),
  route: word(['direct', 'hop']).describe('How a container is reached: by name, or from within.'),
  capture: flag.describe('Record both directions in the log.'),
  cut: flag.describe('For a redirect: reset open connections at their next request.'),
  header: values(parseHeaders, "expected text in quotes, as in 'x-dev: one'").describe(
    "For a redirect or a fault: take only HTTP requests with all of these headers, each written 'name: value'.",
  ),
  path: values(parsePaths).describe(
    'For a redirect or a fault: take only HTTP requests below one of these paths.',
  ),
  to_proto: word(['tcp', 'udp', 'tcp4', 'tcp6', 'udp4', 'udp6']).describe(
    'The protocol toward the destination.',
  ),
  socat_opts: socatOptions.describe('Extra socat address options, from an allow-list.'),
  allow: cidrs.describe('The address ranges that may connect.'),
  tls: flag.describe('Listen with TLS; self-signed unless a certificate is given.'),
  tls_cert: fileName.describe('The certificate to listen with (PEM).'),
  tls_key: fileName.describe('The key of that certificate (PEM).'),
  tls_ca: fileName.describe('Demand a client certificate signed by this authority (PEM).'),
  to_tls: flag.describe('Speak TLS to the destination.'),
  to_ca: fileName.describe('Trust only this authority for the destination (PEM).'),
  to_cert: fileName.describe('The client certificate to show the destination (PEM).'),
  to_key: fileName.describe('The key of that certificate (PEM).'),
  to_name: matching(/^\w[\w.-]*$/, 'a host name').describe(
    "The name to expect in the destination's certificate.",
  ),
  to_insecure: flag.describe("Do not verify the destination's certificate."),
};

export const specSchema = z
  .strictObject(
    { ...options, ...(Object.fromEntries(kindOptions) as object) },
    { error: 'expected keys such as kind, target and ports' },
  )
  .partial()
  .extend({
    kind: word(namesOf(KINDS)).describe('What the session does.'),
  });
