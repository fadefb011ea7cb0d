// The packet marks by which the faults of one network namespace tell what they have dealt with.
// The faults take turns by a number from their ids. A packet that one has held back goes on with that fault's
// mark, so only those with a higher number see it again.

const FIRST = 0x7a000000;
const TURNS = 0xfffff0;

/** A stray ACK, which no fault hits. */
export const STRAY = FIRST + 0xfffffe;
/** A packet that a fault has spoilt, and its copy on the way to the shaper. */
export const DONE = FIRST + 0xffffff;
export const ANY_MARK = `${FIRST}-${DONE}`;

export function turnOf(sessionId: string): number {
  return parseInt(sessionId, 16) % TURNS;
}

export function markOf(sessionId: string): number {
  return FIRST + turnOf(sessionId);
}
