// The files of test/engine that each private engine runs, in order. The lists take about equally long, with what
// test.sh runs before each. Every run prints each file's time, by which to balance them again.
import { readdirSync } from 'node:fs';

const TEXTS: Record<string, string> = {
  a: `
    alias capture capture-everything connect cut detach fault-requests file haproxy host-users images isolate
    kept-address killed-run locks project replay resets rootless serve stalled-commands stopped-container
    tls two-engines udp`,
  b: `
    capture-http connections controller events fault-sessions filter-traffic image-build install keeper labels
    old-nft readiness redirect run-example run-projects serve-browser soak terminal trace-page traffic volume-safety`,
  c: `
    archives capture-alias compose compose-day daily exposed fault-packets filter forward haproxy-reset kernel
    link port-forms reused-address run-elsewhere source-ports tcp trace tunnel volumes wrong-container`,
  d: `
    checkouts dev examples expose expose-faults handles library manual ownership resolver run
    run-together run-warnings trace-stores tunnel-run upgrade working-sessions`,
  // These allow 15 s for a repair, so no other engine runs beside them.
  crossed: 'crossed crossed-mac',
};

export const LISTS = new Map(
  Object.entries(TEXTS).map(([list, text]) => [
    list,
    text
      .trim()
      .split(/\s+/)
      .map((name) => `${name}.test.ts`),
  ]),
);

/** Names each file that is not listed exactly once, and each listed one that does not exist. */
export function listProblems(files: string[] = readdirSync('test/engine')): string[] {
  const listed = [...LISTS.values()].flat();
  return [...new Set([...files, ...listed])].flatMap((name) => {
    const count = listed.filter((each) => each === name).length;
    if (!files.includes(name)) return `${name} is in scripts/test-lists.ts, but does not exist`;
    return count === 1
      ? []
      : `${name} is ${count} times in scripts/test-lists.ts, and must be once`;
  });
}
