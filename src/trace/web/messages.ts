import type { CallInfo } from '../../model/api';

/** The most calls that the page keeps. It then forgets the oldest. */
export const MAX_PAGE_CALLS = 50_000;

export interface PageState {
  project: string;
  isFull: boolean;
  phase: 'live' | 'ended' | 'saved';
  /** What the trace has left out so far. */
  notes: string[];
}

/** The page reads lines of JSON, from its own file or from the server. */
export type PageMessage = CallInfo | { state: PageState };
