import { readFileSync } from 'node:fs';
import { version } from '../../package.json';
import { loadBundle } from './bundle';

// See controller/keeping.ts. The death of the command that started the keeper ends the wait too.
if (process.env.PORTSIDE_GATE) readFileSync(Number(process.env.PORTSIDE_GATE));

if (process.argv.length === 3 && process.argv[2] === '--version')
  process.stdout.write(`${version}\n`);
else void loadBundle(__dirname).exports.main();
