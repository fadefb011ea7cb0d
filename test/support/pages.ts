// Runs the `console` blocks of the manual and the examples, with Portside installed as a package.
//
// Each line after a command must be in its output, apart from details that change from run to run. The output
// may have more only if no line is shown, or if one is `...` or ^C. A command whose output ends with ^C is ended
// once it has printed the rest.
import { cpSync, existsSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { installed } from './package';
import { background, folderWith, ROOT, run, words } from './run';

interface PageOptions {
  env?: NodeJS.ProcessEnv;
  /** By default an example runs in a copy of its folder, and any other page in an empty one. */
  cwd?: string;
  /** The words that run a command in that folder, on another machine. */
  enter?: (cwd: string) => string[];
}

const CHANGING: [RegExp, string][] = [
  [/\d{4}-\d\d-\d\dT[\d:.]+Z/g, 'TIME'],
  [/\b[\da-f]{8}\b/g, 'ID'],
  // Each neighbour has an address of its own, but on a Mac all have 127.0.0.1.
  [/\b127\.([1-9]\d*\.\d+\.\d+|0\.0\.1(?!:))/g, 'ADDRESS'],
  [/pid \d+ on [^)]+/g, 'PID'],
  [/(#|counts )\d+|\b[2-6]\d{4}\b|[\d.]+ (ms|B|bytes)\b/g, 'N'],
  [/[^\S\n]+/g, ' '],
];

const comparable = (text: string) =>
  CHANGING.reduce((result, [pattern, word]) => result.replace(pattern, word), text).trim();

function stepsOf(text: string) {
  const blocks = [...text.matchAll(/```console\n(.*?)```/gs)].map(([, block]) => block!);
  const steps = blocks.join('').replaceAll('\\\n', '').split(/^\$ /m).slice(1);
  return steps.map((step) => {
    const [command, ...lines] = step.trim().split('\n');
    const isInterrupted = lines.at(-1) === '^C';
    const shown = lines.filter((line) => line !== '^C' && line !== '...');
    const isWhole = shown.length > 0 && !lines.includes('...') && !isInterrupted;
    return { command, isInterrupted, isWhole, lines: shown.map(comparable) };
  });
}

/** Whether the keeper must be started depends on how long ago the last one was needed. */
const linesBesides = (shown: string[], output: string) =>
  output
    .replace(/<status \d+>/, '')
    .split('\n')
    .map(comparable)
    .filter((line) => line && !shown.includes(line) && !line.startsWith('Started the keeper'));

/** A block whose first line is a comment with a file's name is that file. */
function writeFiles(text: string, cwd: string) {
  const blocks = [...text.matchAll(/```\w+\n((?:#|\/\/) ([\w-]+\.\w+)\n.*?)```/gs)];
  for (const [, content, name] of blocks) writeFileSync(join(cwd, name!), content!);
  return blocks.map(([, , name]) => join(cwd, name!));
}

/** An example that fails half way would leave its project running, and so fail later tests too. */
function copyExample(page: string, cwd: string, env?: NodeJS.ProcessEnv) {
  cpSync(join(ROOT, page), cwd, { recursive: true });
  if (existsSync(join(cwd, 'compose.yaml')))
    onTestFinished(
      async () => void (await run('docker', words('compose down -v -t 0'), { cwd, env })),
    );
}

export async function runPage(page: string, options: PageOptions = {}) {
  const isExample = existsSync(join(ROOT, page, 'README.md'));
  const { cwd = join(folderWith(), isExample ? basename(page) : ''), enter = () => [] } = options;
  if (isExample) copyExample(page, cwd, options.env);
  const text = readFileSync(join(ROOT, page, isExample ? 'README.md' : ''), 'utf8');
  const modules = join(await installed(), 'node_modules');
  if (!existsSync(join(cwd, 'node_modules'))) symlinkSync(modules, join(cwd, 'node_modules'));
  const written = writeFiles(text, cwd);

  const env = { ...options.env, PATH: `${modules}/.bin:${options.env?.PATH ?? process.env.PATH}` };
  const [program, ...args] = [...enter(cwd), 'bash'];
  const shell = background(program!, args, { cwd, env });
  const type = (line: string) => shell.child.stdin.write(`${line}\n`);
  type("exec 2>&1; trap 'kill $(jobs -p) 2>/dev/null' EXIT");
  const steps = stepsOf(text);
  expect(steps.flatMap(({ lines }) => lines).length, `${page} shows output`).toBeGreaterThan(0);
  for (const { command, isInterrupted, isWhole, lines } of steps) {
    const start = shell.output().bytes.length;
    const output = () => shell.output().bytes.toString('utf8', start);
    const missing = () => lines.filter((line) => !comparable(output()).includes(line));
    const patience = { message: `${page}: ${command}`, timeout: 90_000, interval: 50 };
    const status = () => /<status (\d+)>/.exec(output())?.[1];
    if (isInterrupted) {
      type(`${command} </dev/null &`);
      await expect.poll(() => (missing().length > 0 ? output() : 'all'), patience).toBe('all');
      type('kill $!; wait $!; echo "<status 0>"');
    } else {
      // The command must not read the lines that are meant for the shell.
      type(`{ ${command}\n} </dev/null; echo "<status $?>"`);
    }
    await expect.poll(() => status() ?? output(), patience).toMatch(/^\d+$/);
    const fails = lines.some((line) => line.startsWith('error:'));
    const dropped = isWhole ? linesBesides(lines, output()) : [];
    expect(
      { status: status(), missing: missing(), dropped },
      `${page}: ${command}\n${output()}`,
    ).toEqual({
      status: fails ? '1' : '0',
      missing: [],
      dropped: [],
    });
  }
  shell.child.stdin.end();
  await shell.done;
  for (const path of written) rmSync(path);
}
