import type { JSX } from 'preact';
import { useMemo } from 'preact/hooks';
import type { CallInfo } from '../../model/api';
import { BOX_HEIGHT, keyOf, LABEL, layOut, linksOf, MAX_LINKS } from './map-layout';
import type { Search } from './requests';
import { counted } from './text';

type Place = Search['place'];

interface Props {
  calls: CallInfo[];
  place: Place;
  onPlace: (place: Place) => void;
}

interface Toggle {
  role: 'button';
  tabindex: number;
  'aria-pressed': boolean;
  onClick: () => void;
  onKeyDown: (event: KeyboardEvent) => void;
}

/** Who calls whom. Choosing a service or a link keeps only its requests in the list. */
export function ServiceMap({ calls, place, onPlace }: Props): JSX.Element {
  const all = useMemo(() => linksOf(calls), [calls]);
  const links = all.slice(0, MAX_LINKS).sort((a, b) => (keyOf(a) < keyOf(b) ? -1 : 1));
  // The map moves only when a link comes or goes.
  const { width, height, boxes, lines } = useMemo(() => layOut(links), [links.map(keyOf).join()]);
  const toggle = (own: NonNullable<Place>): Toggle => {
    const isChosen = place?.name === own.name && place.to === own.to;
    const onClick = (): void => onPlace(isChosen ? undefined : own);
    const onKeyDown = ({ key }: KeyboardEvent): void => {
      if (key === 'Enter' || key === ' ') onClick();
    };
    return { role: 'button', tabindex: 0, 'aria-pressed': isChosen, onClick, onKeyDown };
  };
  return (
    <section class="map" aria-label="The services and their calls">
      <svg width={width} height={height} viewBox={`0 0 ${width} ${height}`}>
        <marker
          id="arrow"
          viewBox="0 0 8 8"
          refX={8}
          refY={4}
          markerWidth={8}
          markerHeight={8}
          markerUnits="userSpaceOnUse"
          orient="auto"
        >
          <path d="M0,0 L8,4 L0,8 z" />
        </marker>
        {links.map((link) => {
          const { from, to, calls: count, errors } = link;
          const { path, label = { x: 0, y: 0 } } = lines.get(keyOf(link)) ?? {};
          return (
            <g
              key={keyOf(link)}
              class={`link ${errors > 0 ? 'failed' : ''}`}
              aria-label={`${from} to ${to}: ${counted(count, 'call')}, ${counted(errors, 'error')}`}
              {...toggle({ name: from, to })}
            >
              <path d={path} marker-end="url(#arrow)" />
              <rect x={label.x - LABEL.width / 2} y={label.y - LABEL.height / 2} {...LABEL} />
              <text x={label.x} y={label.y + (errors > 0 ? -3 : 4)}>
                {counted(count, 'call')}
              </text>
              {errors > 0 && (
                <text class="failed" x={label.x} y={label.y + 11}>
                  {counted(errors, 'error')}
                </text>
              )}
            </g>
          );
        })}
        {boxes.map(({ name, x, y, width: boxWidth }) => (
          <g key={name} class="box" aria-label={name} {...toggle({ name })}>
            <rect
              x={x - boxWidth / 2}
              y={y - BOX_HEIGHT / 2}
              width={boxWidth}
              height={BOX_HEIGHT}
              rx={8}
            />
            <text x={x} y={y + 4.5}>
              {name}
            </text>
          </g>
        ))}
      </svg>
      {all.length > MAX_LINKS && (
        <p class="quiet">
          The map has the {MAX_LINKS} busiest of {all.length} links.
        </p>
      )}
    </section>
  );
}
