import type { Variable } from '../../model/variables';
import { unique } from '../../util/collections';

const SPELLINGS = ['no_proxy', 'NO_PROXY'];

export function usesProxy(variables: Variable[]): boolean {
  return variables.some(([name, value]) => /^(?:https?|all)_proxy$/i.test(name) && value !== '');
}

/**
 * Returns the `no_proxy` variables that keep these hosts away from a proxy, which could not reach this
 * machine's loopback. Programs differ in which spelling they read, so each spelling that is set gets the
 * hosts.
 */
export function bypassProxy(variables: Variable[], hosts: string[]): Variable[] {
  const values = new Map(variables);
  const set = SPELLINGS.filter((name) => values.has(name));
  if (hosts.length === 0 || (set.length === 0 && !usesProxy(variables))) return [];
  return (set.length > 0 ? set : SPELLINGS).flatMap((name): Variable[] => {
    const listed = (values.get(name) ?? '').split(',').filter((each) => each.trim() !== '');
    return listed.includes('*') ? [] : [[name, unique([...listed, ...hosts]).join(',')]];
  });
}
