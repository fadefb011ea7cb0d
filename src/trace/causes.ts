import type { Call, Party } from './call';

/** How many answered requests are remembered by their trace id, for the work that goes on after an answer. */
const MAX_ANSWERED = 1000;

/** Sets of calls by a key. An empty set takes no memory. */
class Index {
  private readonly sets = new Map<string, Set<Call>>();

  get(key: string): ReadonlySet<Call> | undefined {
    return this.sets.get(key);
  }

  add(key: string, call: Call): void {
    this.sets.set(key, (this.sets.get(key) ?? new Set<Call>()).add(call));
  }

  delete(key: string, call: Call): boolean {
    const set = this.sets.get(key);
    if (!set?.delete(call)) return false;
    if (set.size === 0) this.sets.delete(key);
    return true;
  }
}

function sole(calls: ReadonlySet<Call> | undefined): Call | undefined {
  return calls?.size === 1 ? calls.values().next().value : undefined;
}

/** The keys under which a request is found: by its service, by its replica, and by its trace id. */
function keysOf({ way: { to }, request: { traceId } }: Call): string[] {
  const keys = [to.name];
  if (to.instance) keys.push(`${to.name} ${to.instance}`);
  if (traceId) keys.push(`${to.name} #${traceId}`);
  return keys;
}

/** Knows the requests that each service has open, and so which of them has caused a call. It never guesses between several. */
export class Causes {
  private readonly open = new Index();
  /** The latest answered request of each service and trace id. Undefined where there were several. */
  private readonly answered = new Map<string, Call | undefined>();

  addRequest(call: Call): void {
    if (!call.request.canCause || !call.way.to.isService) return;
    for (const key of keysOf(call)) this.open.add(key, call);
  }

  removeRequest(call: Call): void {
    const { request, way } = call;
    if (!request.canCause || !this.open.get(way.to.name)?.has(call)) return;
    for (const key of keysOf(call)) this.open.delete(key, call);
    if (!request.traceId) return;
    const key = `${way.to.name} #${request.traceId}`;
    this.answered.set(key, this.answered.has(key) ? undefined : call);
    if (this.answered.size > MAX_ANSWERED) {
      this.answered.delete(this.answered.keys().next().value ?? '');
    }
  }

  private openAt({ name, instance }: Party): ReadonlySet<Call> | undefined {
    return this.open.get(instance ? `${name} ${instance}` : name);
  }

  hasSeveralOpen(party: Party): boolean {
    return party.isService && (this.openAt(party)?.size ?? 0) > 1;
  }

  causeOf(caller: Party, traceId: string | undefined): Call | undefined {
    if (!caller.isService) return undefined;
    const byTime = sole(this.openAt(caller));
    if (!traceId) return byTime;
    const key = `${caller.name} #${traceId}`;
    const sameTrace = this.open.get(key);
    if (sameTrace) return sole(sameTrace) ?? (byTime && sameTrace.has(byTime) ? byTime : undefined);
    if (this.answered.has(key)) return this.answered.get(key);
    // A service may begin a trace for a request that came with none, but a request of another trace is not the cause.
    return byTime?.request.traceId ? undefined : byTime;
  }
}
