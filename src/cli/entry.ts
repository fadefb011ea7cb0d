import { version } from '../../package.json';
import { loadBundle } from './bundle';

if (process.argv.length === 3 && process.argv[2] === '--version')
  process.stdout.write(`${version}\n`);
else void loadBundle(__dirname).exports.main();
