import type { ResolvedSpec } from '../kinds/kind';
import { canPublish, hasDns, type Attachment } from '../model/inventory';
import { networksNamed } from '../model/snapshot';
import { uniqueBy } from '../util/collections';

/** The networks that the listening sidecar joins, should any port take the direct route. */
export function chooseAttachments(resolved: ResolvedSpec): Attachment[] {
  const { spec, kind, snapshot, target, destination, current } = resolved;
  if (kind.attachments) return kind.attachments(resolved);
  const plain = (network: string): Attachment => ({ network, aliases: [] });
  const needed = destination.type === 'address' && destination.network ? [destination.network] : [];
  if (kind.listens === 'target') return [];
  if (kind.listens === 'network') {
    return uniqueBy([...target.attachments, ...needed.map(plain)], ({ network }) => network);
  }
  if (needed.length > 0) {
    return (networksNamed(snapshot, needed).some(canPublish) ? needed : ['bridge', ...needed]).map(
      plain,
    );
  }
  if (destination.type !== 'containers') return [];
  const usable = networksNamed(snapshot, Object.keys(destination.replicas[0].networks))
    .filter((each) => hasDns(each) && canPublish(each) && each.joinable && !each.isolating)
    .map(({ name }) => name)
    .filter((name) => !spec.network || name === spec.network);
  const network =
    usable.find((name) => current?.attachments.some((old) => old.network === name)) ?? usable[0];
  return network ? [plain(network)] : [];
}
