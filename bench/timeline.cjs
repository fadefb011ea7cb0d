// Loaded before Portside, this notes when it calls the engine and runs other programs, and writes that to descriptor 3.
{
  const { subscribe } = require('node:diagnostics_channel');
  const { writeSync } = require('node:fs');
  const { performance } = require('node:perf_hooks');
  const note = (what) => writeSync(3, `${performance.now()} ${what}\n`);
  subscribe('http.client.request.start', ({ request }) =>
    note(`${request.method} ${request.path.split('?')[0]}`),
  );
  subscribe('child_process', ({ process: child }) => {
    child.once('spawn', () => note(`spawn ${child.spawnargs.join(' ').split('\n')[0]}`));
    child.once('exit', () => note(`exit ${child.spawnfile}`));
  });
}
