import {
  Graph,
  layout,
  type EdgeLabel,
  type GraphLabel,
  type NodeLabel,
  type Point,
} from '@dagrejs/dagre';
import type { CallInfo } from '../../model/api';
import { serverName } from '../../model/call-tree';

/** A map of more links says nothing, and takes long to lay out. The busiest are kept. */
export const MAX_LINKS = 80;
export const BOX_HEIGHT = 32;
const CHARACTER_WIDTH = 8;
export const LABEL = { width: 64, height: 28 };

export interface Link {
  from: string;
  to: string;
  calls: number;
  errors: number;
}

export interface Layout {
  width: number;
  height: number;
  boxes: (Point & { name: string; width: number })[];
  /** The line and the place of the label, by the link's key. */
  lines: Map<string, { path: string; label: Point }>;
}

export const keyOf = ({ from, to }: Pick<Link, 'from' | 'to'>): string => `${from} ${to}`;

/** Returns the links between the services, with the busiest first. */
export function linksOf(calls: CallInfo[]): Link[] {
  const links = new Map<string, Link>();
  for (const call of calls) {
    const ends = { from: call.from, to: serverName(call) };
    const link = links.get(keyOf(ends)) ?? { ...ends, calls: 0, errors: 0 };
    links.set(keyOf(ends), link);
    link.calls++;
    if (call.error !== null) link.errors++;
  }
  return [...links.values()].sort((a, b) => b.calls - a.calls);
}

/** Rounds the corners of a line, by using each point between its ends as the control point of a curve. */
function pathOf(points: Point[]): string {
  const steps = points.map(({ x, y }, at) => {
    const next = points[at + 1];
    if (at === 0 || !next) return `${at === 0 ? 'M' : 'L'}${x},${y}`;
    const end = at === points.length - 2 ? next : { x: (x + next.x) / 2, y: (y + next.y) / 2 };
    return `Q${x},${y} ${end.x},${end.y}`;
  });
  return steps.join(' ');
}

export function layOut(links: Link[]): Layout {
  const graph = new Graph<GraphLabel, NodeLabel, EdgeLabel>();
  graph.setGraph({ rankdir: 'LR', nodesep: 14, edgesep: 6, ranksep: 56, marginx: 12, marginy: 12 });
  // The library keeps its nodes in plain objects, so a name from the traffic is no safe key.
  const names = [...new Set(links.flatMap(({ from, to }) => [from, to]))];
  const idOf = (name: string): string => `n${names.indexOf(name)}`;
  for (const name of names) {
    graph.setNode(idOf(name), { width: 28 + CHARACTER_WIDTH * name.length, height: BOX_HEIGHT });
  }
  for (const { from, to } of links) {
    graph.setEdge(idOf(from), idOf(to), { ...LABEL, labelpos: 'c' });
  }
  layout(graph);
  const { width = 0, height = 0 } = graph.graph();
  const boxes = names.map((name) => {
    const { x = 0, y = 0, width: boxWidth } = graph.node(idOf(name));
    return { name, x, y, width: boxWidth };
  });
  const lines = links.map((link) => {
    const { points = [], x = 0, y = 0 } = graph.edge(idOf(link.from), idOf(link.to));
    return [keyOf(link), { path: pathOf(points), label: { x, y } }] as const;
  });
  return { width, height, boxes, lines: new Map(lines) };
}
