import { cpus } from 'node:os';
import { capture } from './capture';
import { connect } from './connect';
import { idle, ranges } from './crowds';
import { fault } from './fault';
import { files } from './files';
import { captureHttp, filter } from './http';
import { keeper } from './keeper';
import { lasting } from './lasting';
import { cleanUp, docker, SIDECAR } from './measure';
import { runTraffic } from './run-traffic';
import { scale } from './scale';
import { serve } from './serve';
import { commands, startup } from './startup';
import { toHost } from './to-host';
import { trace } from './trace';
import { traffic } from './traffic';
import { tunnel } from './tunnel';
import { volumes } from './volumes';
import { window } from './window';

const SECTIONS: Record<string, () => Promise<void>> = {
  traffic,
  host: toHost,
  startup,
  commands,
  ranges,
  idle,
  capture,
  'capture-http': captureHttp,
  trace,
  filter,
  fault,
  serve,
  files,
  scale,
  keeper,
  connect,
  run: runTraffic,
  lasting,
  tunnel,
  volumes,
  window,
};
const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(SECTIONS);

console.log(
  `Docker ${await docker('version --format {{.Server.Version}}')}, Node ${process.version}, ${cpus().length} cores of ${cpus()[0]?.model ?? ''}`,
);
// In the lab, this is the image that is most like Alpine's.
if (process.env.PORTSIDE_TEST_LAB) await docker(`tag portside-test-musl ${SIDECAR}`);
for (const name of chosen) {
  const section = SECTIONS[name];
  if (!section)
    throw new Error(`There is no section ${name}. There are: ${Object.keys(SECTIONS).join(', ')}.`);
  console.log(`\n## ${name}`);
  await docker('network create bench-net');
  await section().finally(cleanUp);
}
