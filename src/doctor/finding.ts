import { messageOf, PortsideError } from '../model/errors';

export interface Finding {
  check: string;
  /** With a `warning`, Portside works, but not all of it or not as well as it could. */
  status: 'ok' | 'warning' | 'failed' | 'skipped';
  detail: string;
  remedy?: string;
}

/** What a check that did not fail has found. A remedy makes it a warning. */
export type Outcome = string | Pick<Finding, 'detail' | 'remedy'>;

export async function finding(check: string, run: () => Promise<Outcome>): Promise<Finding> {
  try {
    const outcome = await run();
    if (typeof outcome === 'string') return { check, status: 'ok', detail: outcome };
    return { check, status: outcome.remedy ? 'warning' : 'ok', ...outcome };
  } catch (error) {
    const remedy =
      (error instanceof PortsideError && error.hint) || "Look at the engine's own log.";
    return { check, status: 'failed', detail: messageOf(error), remedy };
  }
}
