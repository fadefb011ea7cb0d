import { describeFilter } from '../../model/filter';
import { shortName } from '../../model/references';
import type { Spec } from '../../model/spec';
import { formatCount } from '../../util/text';

/** What a fault does, as in `delay 300ms, from api`. */
export function describeFault(spec: Spec): string {
  const { delay, jitter, bandwidth, loss, status, percent, first, from } = spec;
  const chosen =
    (percent && `${percent} of requests`) ??
    (first && `the first ${formatCount(Number(first), 'request')}`);
  const filter = describeFilter(spec);
  return [
    spec.down && 'down',
    spec.hang && 'hang',
    spec.offline && 'offline',
    delay && `delay ${delay}${jitter ? ` ± ${jitter}` : ''}`,
    bandwidth && `bandwidth ${bandwidth}`,
    loss && `loss ${loss}`,
    status && `status ${status}`,
    filter ? `${chosen ?? 'requests'} ${filter}` : chosen,
    from && `from ${from.map(shortName).join(' and ')}`,
    spec.for && `for ${spec.for}`,
  ]
    .filter(Boolean)
    .join(', ');
}
