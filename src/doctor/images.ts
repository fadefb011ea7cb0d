// The checks of what the images hold.
import type { Context } from '../docker/context';
import { runHelper } from '../docker/helpers';
import { inspectImage } from '../docker/images';
import { DEFAULT_IMAGE, RENEW_IMAGE } from '../model/definition';
import { PortsideError } from '../model/errors';
import { RELAYS } from '../relays';
import { fault } from '../relays/fault';
import { filter } from '../relays/filter';
import { router } from '../relays/router';
import { tunnel } from '../relays/tunnel';
import { SIDECAR_RECIPE } from '../sidecar/image';
import { namesOf } from '../util/collections';
import type { Outcome } from './finding';

/**
 * The first HAProxy release that does not close a channel which the filter of silent-clients.lua
 * watches.
 */
const MIN_HAPROXY_VERSION = '3.2.23';

const ABILITIES = [
  ...RELAYS,
  { name: 'capture', needs: { tcpdump: 'tcpdump' } },
  { name: 'tunnel', needs: tunnel.needs },
  { name: 'filters', needs: filter.needs },
  { name: 'faults', needs: fault.needs },
  { name: 'serve', needs: router.needs },
];

/**
 * Whether the image's scripts differ from this release's. An image is built once, so it keeps the
 * scripts of the release that built it.
 */
async function hasOtherScripts(context: Context): Promise<boolean> {
  const { files } = SIDECAR_RECIPE;
  const args = Object.keys(files).map((path) => `/${path}`);
  const found = await runHelper(context, { script: 'cat "$@" || true', args }, RENEW_IMAGE);
  return found !== Object.values(files).join('');
}

export async function checkImage(context: Context): Promise<Outcome> {
  const { engine, image = DEFAULT_IMAGE } = context;
  if (!(await inspectImage(engine, image))) {
    const remedy = image === DEFAULT_IMAGE ? RENEW_IMAGE : `Run \`docker pull ${image}\`.`;
    throw new PortsideError(`${image} is not on the engine yet`, remedy);
  }
  const isOutdated = image === DEFAULT_IMAGE && (await hasOtherScripts(context));
  return isOutdated
    ? { detail: `${image} is outdated: another release built it`, remedy: RENEW_IMAGE }
    : image;
}

const SURVEY = `for program; do command -v "$program" >/dev/null || echo "no $program"; done
haproxy -v 2>/dev/null || true`;

/**
 * Lists what the image can do. A missing program is only a warning: sessions use another relay, and
 * `capture` says what it needs.
 */
export async function checkAbilities(context: Context): Promise<Outcome> {
  const programs = Object.keys(SIDECAR_RECIPE.packages);
  const survey = await runHelper(context, { script: SURVEY, args: programs }, RENEW_IMAGE);
  const missing = programs.filter((program) => survey.split('\n').includes(`no ${program}`));
  const haproxy = /Proxy version (\d[\d.]*)/.exec(survey)?.[1] ?? MIN_HAPROXY_VERSION;
  const isOld = haproxy.localeCompare(MIN_HAPROXY_VERSION, 'en', { numeric: true }) < 0;
  const usable = ABILITIES.filter(({ needs }) => !missing.some((program) => program in needs));
  const faults = [
    missing.length > 0 && `The image has no ${missing.join(' or ')}`,
    isOld &&
      `HAProxy ${haproxy} can drop a client that half-closes before it sends anything, which ${MIN_HAPROXY_VERSION} does not`,
  ].filter((each) => typeof each === 'string');
  const isOurs = (context.image ?? DEFAULT_IMAGE) === DEFAULT_IMAGE;
  const fromHost = RENEW_IMAGE.includes('--from-host')
    ? " That takes this machine's own programs, so update those first."
    : '';
  const remedy = isOurs ? RENEW_IMAGE + fromHost : 'Update that image, or use the default one.';
  return {
    detail: [namesOf(usable).join(', ') || 'none', ...faults].join('. '),
    remedy: faults.length > 0 ? remedy : undefined,
  };
}
