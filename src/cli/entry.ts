#!/usr/bin/env node
import { version } from '../../package.json';

// Kept apart from the rest, so that the version costs little more than starting Node.
if (process.argv.length === 3 && process.argv[2] === '--version') {
  process.stdout.write(`${version}\n`);
} else {
  void import('./main').then(({ main }) => main());
}
