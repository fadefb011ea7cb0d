// The file through which Portside tells the hooks in hooks/ where each name leads.
import { delimiter } from 'node:path';

/** The variable that holds the file's path. */
export const TABLE_VARIABLE = 'PORTSIDE_NAMES';

/** Returns the variables that make Python load its hook. The user's own paths stay, behind the hook's. */
export function pythonVariables(
  paths: string | undefined,
  hooksFolder: string,
  table: string,
): Record<string, string> {
  return {
    [TABLE_VARIABLE]: table,
    PYTHONPATH: [hooksFolder, paths].filter(Boolean).join(delimiter),
  };
}

export interface HookHost {
  /**
   * The addresses that a lookup of the host's name gives. If a port has moved, the answer is a placeholder
   * address, which only a hook can connect to. A program that bypasses the hook then fails, and reaches no
   * other program.
   */
  answers: string[];
  /** The address to connect to, or null if the host has no port. */
  address: string | null;
  /** The port to use for each `tcp/PORT` and `udp/PORT`. Null if any port is used as it is. */
  ports: Record<string, number> | null;
}

/** The hosts by each of their names, and by their placeholder addresses. */
export type HookTable = Record<string, HookHost>;
