import { hasDns, type Network } from '../model/inventory';
import type { Attachment } from '../model/session';
import type { SessionSpec } from '../model/spec-schema';
import { networksNamed, type Facts } from './facts';

export function canPublish({ internal, routed, driver }: Network): boolean {
  return !internal && !routed && (driver === 'bridge' || driver === 'overlay');
}

/** The networks that the listening sidecar joins, should any port take the direct route. */
export function chooseAttachments(
  spec: SessionSpec,
  facts: Facts,
  before: Attachment[],
): Attachment[] {
  const { end, aliasAttachments } = facts;
  const plain = (network: string): Attachment => ({ network, aliases: [] });
  const needed = end.type === 'address' ? end.network : undefined;
  if (spec.kind === 'redirect') return [];
  if (spec.kind === 'alias') {
    const joined = !needed || aliasAttachments.some(({ network }) => network === needed);
    return joined ? aliasAttachments : [...aliasAttachments, plain(needed)];
  }
  if (needed) {
    const publishes = networksNamed(facts, [needed]).some(canPublish);
    return publishes ? [plain(needed)] : [plain('bridge'), plain(needed)];
  }
  if (end.type !== 'containers') return [];
  const usable = networksNamed(facts, Object.keys(end.replicas[0].networks))
    .filter(
      (network) => hasDns(network) && canPublish(network) && network.joinable && !network.isolating,
    )
    .map(({ name }) => name)
    .filter((name) => !spec.network || name === spec.network);
  const network = usable.find((name) => before.some((old) => old.network === name)) ?? usable[0];
  return network ? [plain(network)] : [];
}
