import { BlockList } from 'node:net';
import { KINDS, listensOnHost } from '../kinds';
import { familyOf, isHostName, normalAddress, normalCidr } from '../model/addresses';
import { InvalidError } from '../model/errors';
import { parseDestination } from '../model/names';
import { bindAddress, splitList } from '../model/ports';
import { requestedPorts, type Spec } from '../model/spec';
import { quote } from '../util/text';

export const LABEL_KINDS = KINDS.filter(({ inLabels }) => inLabels).map(({ name }) => name);

/**
 * The controller's --label-* flags. A flag that is left out limits nothing, and `none` allows
 * nothing.
 */
export interface LabelLimits {
  labelKinds?: string[];
  labelTo?: string[];
  labelBind?: string[];
}

/** Returns the reason why labels may not declare a session, or undefined if they may. */
export type LabelPolicy = (spec: Spec) => string | undefined;

function allowList(
  flag: string,
  given: string[] | undefined,
  isWord: (item: string) => boolean,
  forms: string,
): (value: string) => string | undefined {
  if (!given) return () => undefined;
  const items = splitList(given).map((item) => item.toLowerCase());
  const ranges = new BlockList();
  for (const item of items) {
    const [address = '', bits] =
      (flag === 'kinds' ? undefined : normalCidr(item))?.split('/') ?? [];
    if (bits) {
      ranges.addSubnet(address, Number(bits), `ipv${familyOf(address)}`);
    } else if (item !== 'none' && !isWord(item)) {
      throw new InvalidError(
        `--label-${flag} cannot take ${quote(item)}`,
        `Write ${forms}, or none.`,
      );
    }
  }
  return (value) => {
    const isAllowed = normalAddress(value)
      ? ranges.check(value, `ipv${familyOf(value)}`)
      : value !== 'none' && items.includes(value.toLowerCase());
    return isAllowed ? undefined : `${value} is not among the controller's --label-${flag}`;
  };
}

export function labelPolicy({ labelKinds, labelTo, labelBind }: LabelLimits): LabelPolicy {
  const kinds = allowList(
    'kinds',
    labelKinds,
    (word) => LABEL_KINDS.includes(word),
    LABEL_KINDS.join(' or '),
  );
  const destinations = allowList('to', labelTo, isHostName, 'host, host names or address ranges');
  const binds = allowList('bind', labelBind, () => false, 'addresses or address ranges');
  return (spec) => {
    const to = spec.to ? parseDestination(spec.to) : undefined;
    const addresses = requestedPorts(spec)?.map(bindAddress) ?? ['127.0.0.1'];
    return [
      kinds(spec.kind),
      to?.type === 'host' && destinations('host'),
      to?.type === 'address' && destinations(to.host),
      ...(listensOnHost(spec) ? addresses.map(binds) : []),
    ].find((fault) => typeof fault === 'string');
  };
}
