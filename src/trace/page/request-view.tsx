import type { JSX } from 'preact';
import { useMemo, useState } from 'preact/hooks';
import type { CallInfo } from '../../model/api';
import { formatMs, serverName, toRows, type Row } from '../../model/call-tree';
import { CallDetails } from './call-details';
import type { Entry } from './requests';
import { counted, visible } from './text';

const MAX_ROWS = 1000;
const MAX_BARS = 200;

function flatten(rows: Row[], depth: number = 0): [Row, depth: number][] {
  return rows.flatMap((row): [Row, number][] => [
    [row, depth],
    ...flatten(row.children, depth + 1),
  ]);
}

function Keys(): JSX.Element {
  return (
    <section class="request hint">
      <p>Pick a request to see where its time went.</p>
      <dl>
        <dt>
          <kbd>↑</kbd> <kbd>↓</kbd>
        </dt>
        <dd>pick a request</dd>
        <dt>
          <kbd>/</kbd>
        </dt>
        <dd>search</dd>
        <dt>
          <kbd>f</kbd>
        </dt>
        <dd>show only what failed</dd>
        <dt>
          <kbd>Esc</kbd>
        </dt>
        <dd>go back</dd>
      </dl>
    </section>
  );
}

interface Props {
  entry: Entry | undefined;
  isFull: boolean;
  onClose: () => void;
}

/** The waterfall of one request, and the details of one of its calls. */
export function RequestView({ entry, isFull, onClose }: Props): JSX.Element {
  const [folds, setFolds] = useState(true);
  const [pickedId, pick] = useState<number | undefined>(undefined);
  const rows = useMemo(() => flatten(toRows(entry?.calls ?? [], folds)), [entry, folds]);
  if (!entry) return <Keys />;

  const { root, calls } = entry;
  const startOf = ({ time }: CallInfo): number => Date.parse(time) - Date.parse(root.time);
  const span = calls.reduce((end, call) => Math.max(end, startOf(call) + call.durationMs), 0.001);
  const percent = (ms: number): string => `${(100 * ms) / span}%`;
  const picked = calls.find(({ id }) => id === pickedId) ?? root;
  return (
    <section class="request" aria-label="The selected request">
      <div class="title">
        <h2>{visible(root.summary)}</h2>
        {(rows.length < calls.length || !folds) && (
          <button aria-pressed={folds} onClick={() => setFolds(!folds)}>
            Fold repeats
          </button>
        )}
        <button aria-label="Close" onClick={onClose}>
          ✕
        </button>
      </div>
      <div class="waterfall">
        {rows.slice(0, MAX_ROWS).map(([{ calls: same, summary, durationMs }, depth]) => {
          const [call] = same;
          return (
            <button
              key={call.id}
              aria-pressed={same.includes(picked)}
              onClick={() => pick(call.id)}
            >
              <span class="label" style={{ paddingLeft: `${Math.min(depth, 8)}em` }}>
                <span class="way">{serverName(call)}</span>
                <span class={`summary ${call.error === null ? '' : 'failed'}`}>
                  {visible(summary)}
                </span>
                {call.faults && <span class="badge repeats">fault</span>}
                {same.length > 1 && <span class="badge repeats">×{same.length}</span>}
              </span>
              <span class="track">
                {same.slice(0, MAX_BARS).map((each) => (
                  <span
                    key={each.id}
                    class={`bar ${each.error === null ? each.protocol : 'error'}`}
                    style={{ left: percent(startOf(each)), width: percent(each.durationMs) }}
                  />
                ))}
              </span>
              <span class="time">{formatMs(durationMs)}</span>
            </button>
          );
        })}
        {rows.length > MAX_ROWS && (
          <p class="quiet">This leaves out {counted(rows.length - MAX_ROWS, 'more row')}.</p>
        )}
      </div>
      <CallDetails call={picked} isFull={isFull} />
    </section>
  );
}
