const ROW = 24;
const PANEL = 300;
const LABELS = 170;

/** Bar charts side by side, one for each measure, as SVG. */
export function barCharts(panels: Record<string, Record<string, number>>): string {
  const names = Object.keys(Object.values(panels)[0] ?? {});
  const y = (row: number): number => 40 + row * ROW;
  const labels = names.map(
    (name, row) => `<text x="${LABELS - 10}" y="${y(row) + 13}" text-anchor="end">${name}</text>`,
  );
  const bars = Object.entries(panels).flatMap(([title, values], panel) => {
    const x = LABELS + panel * PANEL;
    const scale = (PANEL - 70) / Math.max(...Object.values(values));
    const rows = Object.entries(values).map(([name, value], row) => {
      const width = Math.round(value * scale);
      const colour = name.startsWith('Portside') ? '#0b6bcb' : '#9aa4af';
      return `<rect x="${x}" y="${y(row)}" width="${width}" height="17" fill="${colour}"/><text x="${x + width + 6}" y="${y(row) + 13}">${value.toFixed(value < 100 ? 1 : 0)}</text>`;
    });
    return [`<text x="${x}" y="24" font-weight="bold">${title}</text>`, ...rows];
  });
  const size = `width="${LABELS + PANEL * Object.keys(panels).length}" height="${y(names.length) + 10}"`;
  return `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="13">\n<rect ${size} fill="white"/>\n${[...labels, ...bars].join('\n')}\n</svg>\n`;
}
