import type { JSX } from 'preact';
import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import { formatMs, serverName } from '../../model/call-tree';
import type { Entry } from './requests';
import { clockTime, counted, visible } from './text';

/** All rows have this height in px, so that only those in sight need to be drawn. */
const ROW_HEIGHT = 30;
const SPARE_ROWS = 10;

interface Props {
  entries: Entry[];
  selected: Entry | undefined;
  onSelect: (id: number) => void;
  onClear: () => void;
}

export function RequestList({ entries, selected, onSelect, onClear }: Props): JSX.Element {
  const box = useRef<HTMLDivElement>(null);
  const isAtEnd = useRef(true);
  const [top, setTop] = useState(0);
  const selectedId = selected?.root.id;

  // The list follows new calls while it is scrolled to its end, and nothing is selected.
  useLayoutEffect(() => {
    const list = box.current;
    if (!list) return;
    if (isAtEnd.current && !selected) list.scrollTop = list.scrollHeight;
    setTop(list.scrollTop);
  }, [entries]);

  useLayoutEffect(() => {
    const list = box.current;
    const y = ROW_HEIGHT * entries.findIndex(({ root }) => root.id === selectedId);
    if (!list || y < 0) return;
    list.scrollTop = Math.min(y, Math.max(list.scrollTop, y + ROW_HEIGHT - list.clientHeight));
    setTop(list.scrollTop);
  }, [selectedId]);

  const first = Math.max(0, Math.floor(top / ROW_HEIGHT) - SPARE_ROWS);
  const inSight = entries.slice(
    first,
    first + Math.ceil(screen.height / ROW_HEIGHT) + 2 * SPARE_ROWS,
  );
  return (
    <div
      ref={box}
      class="list"
      role="listbox"
      aria-label="Requests"
      aria-activedescendant={selected && `call-${selected.root.id}`}
      tabIndex={0}
      onScroll={({ currentTarget: { scrollTop, scrollHeight, clientHeight } }) => {
        isAtEnd.current = scrollHeight - scrollTop - clientHeight < ROW_HEIGHT;
        setTop(scrollTop);
      }}
    >
      {entries.length === 0 && (
        <p class="hint">
          No request matches. <button onClick={onClear}>Show all</button>
        </p>
      )}
      <div class="rows" style={{ height: `${entries.length * ROW_HEIGHT}px` }}>
        {inSight.map(({ root, calls, errors }, at) => (
          <div
            key={root.id}
            id={`call-${root.id}`}
            class="row"
            role="option"
            aria-selected={root.id === selectedId}
            aria-posinset={first + at + 1}
            aria-setsize={entries.length}
            style={{ top: `${(first + at) * ROW_HEIGHT}px`, height: `${ROW_HEIGHT}px` }}
            onClick={() => onSelect(root.id)}
          >
            <time class="quiet">{clockTime(root.time)}</time>
            <span class="way">
              {root.from} › {serverName(root)}
            </span>
            <span class={`summary ${root.error === null ? '' : 'failed'}`}>
              {visible(root.summary)}
            </span>
            {errors > 0 && <span class="badge failed">{counted(errors, 'error')}</span>}
            {calls.length > 1 && <span class="badge">{counted(calls.length, 'call')}</span>}
            <span class="time">{formatMs(root.durationMs)}</span>
          </div>
        ))}
      </div>
    </div>
  );
}
