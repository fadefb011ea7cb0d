// npm runs `prepare` for a git URL without the dev dependencies, so fetch them when they are absent.
import { execSync } from 'node:child_process';
import { existsSync } from 'node:fs';

const run = (command) => execSync(command, { stdio: ['ignore', process.stderr, process.stderr] });

if (!existsSync('node_modules/tsx')) {
  run('npm ci --include=dev --ignore-scripts --global=false --prefix .');
}
run('node --import tsx scripts/build.ts');
