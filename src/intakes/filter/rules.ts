import type { Kind } from '../../kinds/kind';
import { describeFilter, MAX_FILTER_BYTES } from '../../model/filter';
import { requestedPorts, type Spec, type SpecRule } from '../../model/spec';

/** Each filtered port needs an HAProxy of its own, so their number is limited. */
export const MAX_FILTERED_PORTS = 16;

/** What a spec with `header` or `path` must not ask for. */
export function filterRules(spec: Spec, kind: Kind): SpecRule[] {
  const key = spec.header ? 'header' : 'path';
  if (kind.listens !== 'target') {
    const why =
      kind.listens === 'network' ? 'needs the container running' : "splits a container's callers";
    return [[key, true, `a filter ${why}, so it works with redirect, and not with ${kind.name}`]];
  }
  const ports = requestedPorts(spec) ?? [];
  const isPlainTcp = ports.every(({ protocol, family }) => protocol === 'tcp' && !family);
  const size = new TextEncoder().encode(describeFilter(spec)).length;
  return [
    [key, size > MAX_FILTER_BYTES, `a filter may have at most ${MAX_FILTER_BYTES} bytes`],
    ['ports', !isPlainTcp, 'a filter reads HTTP, so its ports must be TCP, of both IP families'],
    [
      'ports',
      ports.length > MAX_FILTERED_PORTS,
      `a filter takes at most ${MAX_FILTERED_PORTS} ports`,
    ],
    ['cut', spec.cut, "a filter cannot cut connections, since they carry other people's requests"],
    ['tls', spec.tls, 'a filter cannot read TLS, and leaves it to the container'],
    ['allow', spec.allow, "a filter hides the callers' addresses, so it cannot allow only some"],
  ];
}
