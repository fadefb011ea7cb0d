// Where the page's calls come from: the lines in its own file, or the server's stream.
import { useEffect, useState } from 'preact/hooks';
import type { CallInfo } from '../../model/api';
import { MAX_PAGE_CALLS, type PageMessage, type PageState } from '../web/messages';

/** New calls are drawn this often, however fast they come. */
const DRAW_MS = 200;

export interface Feed {
  calls: CallInfo[];
  /** Undefined until the server has answered. */
  state?: PageState;
  /** The number of the oldest calls that the page no longer has. */
  forgotten: number;
  isLost: boolean;
}

const EMPTY: Feed = { calls: [], forgotten: 0, isLost: false };

function parse(text: string): PageMessage[] {
  return text.split('\n').flatMap((line) => (line ? (JSON.parse(line) as PageMessage) : []));
}

function withMessages(feed: Feed, messages: PageMessage[]): Feed {
  const added = messages.filter((message) => 'id' in message);
  const calls = added.length > 0 ? feed.calls.concat(added) : feed.calls;
  const excess = Math.max(0, calls.length - MAX_PAGE_CALLS);
  return {
    calls: excess > 0 ? calls.slice(excess) : calls,
    state: messages.findLast((message) => 'state' in message)?.state ?? feed.state,
    forgotten: feed.forgotten + excess,
    isLost: false,
  };
}

function listen(update: (change: (feed: Feed) => Feed) => void): () => void {
  const source = new EventSource(`/calls${location.search}`);
  let pending: string[] = [];
  let startsOver = false;
  const draw = (): void => {
    if (pending.length === 0) return;
    const messages = parse(pending.join('\n'));
    const start = startsOver ? EMPTY : undefined;
    pending = [];
    startsOver = false;
    update((feed) => withMessages(start ?? feed, messages));
  };
  // The server sends all that it has to each new connection.
  source.onopen = (): void => void (startsOver = true);
  source.onmessage = ({ data }: MessageEvent<string>): void => void pending.push(data);
  source.onerror = (): void => {
    draw();
    update((feed) => {
      if (feed.state?.phase === 'ended') source.close();
      return { ...feed, isLost: feed.state?.phase !== 'ended' };
    });
  };
  const timer = setInterval(draw, DRAW_MS);
  return () => {
    clearInterval(timer);
    source.close();
  };
}

export function useFeed(): Feed {
  const saved = document.getElementById('file');
  const [feed, setFeed] = useState(() => withMessages(EMPTY, parse(saved?.textContent ?? '')));
  useEffect(() => (saved ? undefined : listen(setFeed)), [saved]);
  return feed;
}
