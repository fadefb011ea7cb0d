import { readFileSync } from 'node:fs';
import { version } from '../../package.json';
import { loadBundle } from './bundle';

// A keeper that is started early waits here; see GATE in controller/start-keeper.ts. The wait also
// ends if the command that started it dies.
if (process.env.PORTSIDE_GATE) readFileSync(Number(process.env.PORTSIDE_GATE));
// A carrier that this keeper starts must not inherit the gate.
delete process.env.PORTSIDE_GATE;

if (process.argv.length === 3 && process.argv[2] === '--version') {
  process.stdout.write(`${version}\n`);
} else {
  void loadBundle(__dirname).exports.main();
}
