import type { JSX } from 'preact';
import { useEffect, useLayoutEffect, useMemo, useRef, useState } from 'preact/hooks';
import { EmptyState } from './empty-state';
import { useFeed, type Feed } from './feed';
import { RequestList } from './request-list';
import { RequestView } from './request-view';
import { matching, toEntries, type Search } from './requests';
import { ServiceMap } from './service-map';
import { counted } from './text';

const NO_SEARCH: Search = { text: '', failedOnly: false };
const PHASES = { live: 'Live', ended: 'Ended', saved: 'Saved' };

function statusOf({ state, isLost }: Feed): string {
  if (isLost) return 'Not connected';
  return state ? PHASES[state.phase] : 'Connecting';
}

function switchTheme(): void {
  const { dataset } = document.documentElement;
  const isDark = dataset.theme
    ? dataset.theme === 'dark'
    : matchMedia('(prefers-color-scheme: dark)').matches;
  dataset.theme = isDark ? 'light' : 'dark';
}

export function App(): JSX.Element {
  const feed = useFeed();
  const { calls, state, forgotten } = feed;
  const [search, setSearch] = useState(NO_SEARCH);
  const [selectedId, select] = useState<number | undefined>(undefined);
  const searchBox = useRef<HTMLInputElement>(null);
  const entries = useMemo(() => toEntries(calls), [calls]);
  const shown = useMemo(() => matching(entries, search), [entries, search]);
  const errors = useMemo(() => calls.filter(({ error }) => error !== null).length, [calls]);
  // A call that stood alone moves below its request once that has ended.
  const selected = useMemo(
    () => entries.find((entry) => entry.calls.some(({ id }) => id === selectedId)),
    [entries, selectedId],
  );
  const toggleFailed = (): void => setSearch((now) => ({ ...now, failedOnly: !now.failedOnly }));

  useEffect(() => {
    if (state) document.title = `${state.project} · Portside`;
  }, [state]);

  // A plain effect runs after the paint, so a quick second key would act on the state before the first.
  useLayoutEffect(() => {
    const onKey = (event: KeyboardEvent): void => {
      const { key, target, ctrlKey, metaKey, altKey } = event;
      const isTyping = target === searchBox.current;
      if (ctrlKey || metaKey || altKey) return;
      const at = selected ? shown.indexOf(selected) : -1;
      const go = (index: number): void =>
        select(shown[Math.min(Math.max(index, 0), shown.length - 1)]?.root.id);
      const anywhere: Record<string, () => void> = {
        ArrowDown: () => go(at + 1),
        ArrowUp: () => go(at < 0 ? shown.length : at - 1),
        Escape() {
          if (selected && !isTyping) select(undefined);
          else setSearch(NO_SEARCH);
          searchBox.current?.blur();
        },
      };
      const outsideSearch: Record<string, () => void> = {
        '/': () => searchBox.current?.select(),
        f: toggleFailed,
        j: () => go(at + 1),
        k: () => go(at < 0 ? shown.length : at - 1),
        Home: () => go(0),
        End: () => go(shown.length),
      };
      const action = anywhere[key] ?? (isTyping ? undefined : outsideSearch[key]);
      if (!action) return;
      event.preventDefault();
      action();
    };
    addEventListener('keydown', onKey);
    return () => removeEventListener('keydown', onKey);
  });

  const status = statusOf(feed);
  const notes = [
    ...(state?.notes ?? []),
    ...(forgotten > 0 ? [`The page has forgotten the first ${counted(forgotten, 'call')}.`] : []),
  ];
  return (
    <>
      <header>
        <h1>{state?.project ?? 'Portside'}</h1>
        <span role="status" class={`status ${status === 'Live' ? 'live' : ''}`}>
          {status}
        </span>
        <span class="totals">
          {counted(calls.length, 'call')}
          {errors > 0 && <span class="failed">, {counted(errors, 'error')}</span>}
        </span>
        <input
          ref={searchBox}
          type="search"
          aria-label="Search the calls"
          placeholder="Search, as in: orders >200ms"
          spellcheck={false}
          value={search.text}
          onInput={({ currentTarget }) => setSearch({ ...search, text: currentTarget.value })}
        />
        <button aria-pressed={search.failedOnly} onClick={toggleFailed}>
          Failed
        </button>
        <button aria-label="Switch between dark and light" onClick={switchTheme}>
          ◐
        </button>
      </header>
      {calls.length === 0 ? (
        <EmptyState state={state} />
      ) : (
        <main class={selected ? 'has-selection' : ''}>
          <ServiceMap
            calls={calls}
            place={search.place}
            onPlace={(place) => setSearch({ ...search, place })}
          />
          <RequestList
            entries={shown}
            selected={selected}
            onSelect={select}
            onClear={() => setSearch(NO_SEARCH)}
          />
          <RequestView
            key={selected?.root.id}
            entry={selected}
            isFull={state?.isFull ?? false}
            onClose={() => select(undefined)}
          />
        </main>
      )}
      {notes.length > 0 && <footer>{notes.join(' ')}</footer>}
    </>
  );
}
