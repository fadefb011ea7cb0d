import { type Variable } from '../model/variables';
import { formatList } from '../util/text';

// Writes variables so that sh, bash, zsh, Node, dotenv and Compose all read the same values.

/**
 * Variables that bash or zsh refuses, ignores or acts on. For example, as root, zsh changes its
 * user when UID is set.
 */
const OWNED_BY_SHELLS = new RegExp(
  `^(${[
    '_ E?[UG]ID USERNAME PPID GROUPS RANDOM SRANDOM SECONDS LINENO HISTCMD OPTIND SHLVL FUNCNAME DIRSTACK',
    'SHELLOPTS BASHOPTS BASHPID BASH_(ALIASES|ARG[CV]0?|CMDS|COMMAND|LINENO|REMATCH|SOURCE|SUBSHELL|VERSINFO)',
    'EPOCH(REALTIME|SECONDS) COMP_WORDBREAKS PIPESTATUS ARGC ARGV0 ERRNO TTYIDLE TRY_BLOCK_(ERROR|INTERRUPT) WATCH',
    'ZSH_(EVAL_CONTEXT|SUBSHELL) zsh_(eval_context|scheduled_events) HISTCHARS histchars KEYBOARD_HACK',
    'argv status pipestatus signals watch psvar (cd|f|fignore|mail|man|module_)?path fignore prompt',
    '(dis_)?([gs]?aliases|builtins|functions(_source)?|patchars|reswords) commands dirstack',
    'func(filetrace|sourcetrace|stack|trace) history(words)? job(dirs|states|texts) keymaps modules',
    'nameddirs options parameters term(cap|info) user(dirs|groups) widgets',
  ]
    .join(' ')
    .replaceAll(' ', '|')})$`,
);

/**
 * Variables whose values zsh evaluates as arithmetic. A value that is no number can stop zsh from
 * reading the file, or even run a command.
 */
const NUMBERS_TO_SHELLS =
  /^(COLUMNS|LINES|HISTSIZE|SAVEHIST|FUNCNEST|KEYTIMEOUT|LISTMAX|MAILCHECK|LOGCHECK|ZLE_RPROMPT_INDENT)$/;

/**
 * In double quotes, a backtick or a double quote has no spelling that is safe in every reader, so
 * these variables stand for them.
 */
const BACKTICK = 'PORTSIDE_BACKTICK';
const QUOTE = 'PORTSIDE_QUOTE';
const ESCAPE_VARIABLES: Variable[] = [
  [BACKTICK, '`'],
  [QUOTE, '"'],
];

export interface Dotenv {
  lines: string[];
  /** The warnings name the variables that not every reader gets right, and show no value. */
  warnings: string[];
}

function isAssignable([name, value]: Variable): boolean {
  if (!/^[A-Za-z_]\w*$/.test(name) || OWNED_BY_SHELLS.test(name)) return false;
  return !NUMBERS_TO_SHELLS.test(name) || /^[\w\s.,]*$/.test(value);
}

function stopsZsh([name, value]: Variable): boolean {
  return NUMBERS_TO_SHELLS.test(name) && !/^[1-9]\d{0,8}$/.test(value);
}

/** Returns the value in a form that every reader understands, or undefined if there is none. */
function portableForm(value: string): string | undefined {
  // zsh replaces `=ls` by the path of ls, at the start and after a colon.
  if (/^[\w@%+=:,./-]*$/.test(value) && !/(^|:)=/.test(value)) return value;
  // Node drops a carriage return, and a last backslash would escape the closing quote.
  if (value.includes('\r') || value.endsWith('\\')) return undefined;
  if (!value.includes("'")) return `'${value}'`;
  // Node knows no escapes, so double quotes serve only where nothing in them needs one.
  const needsEscape = /["`]|\$(?! |$)|\\[abcfnrtv0$\\\n]/.test(value);
  return needsEscape ? undefined : `"${value}"`;
}

/**
 * Returns the value escaped for shells and Compose. Node and dotenv misread this form, but still
 * find where it ends.
 */
function escapedForm(value: string): string {
  // Node ends a value at an escaped quote, and would take its next lines for variables.
  const quote = /[\r\n]/.test(value) ? `\${${QUOTE}}` : '\\"';
  const escaped = value
    .replace(/[\\$]/g, '\\$&')
    .replaceAll('"', () => quote)
    .replaceAll('`', () => `\${${BACKTICK}}`);
  // dotenv would take a last backslash for the escape of the closing quote.
  return value.endsWith('\\') ? `"${escaped}\${PORTSIDE_NOTHING-}"` : `"${escaped}"`;
}

export function formatDotenv(variables: Variable[]): Dotenv {
  const lines: string[] = [];
  const leftOut: string[] = [];
  const misread: string[] = [];
  // Variables that stop zsh go last, where they cannot keep it from reading the others.
  const last = variables.filter((variable) => isAssignable(variable) && stopsZsh(variable));
  for (const [name, value] of [...variables.filter((each) => !last.includes(each)), ...last]) {
    if (ESCAPE_VARIABLES.some(([reserved]) => reserved === name)) continue;
    if (!isAssignable([name, value])) {
      leftOut.push(name);
      continue;
    }
    const portable = portableForm(value);
    if (portable === undefined) misread.push(name);
    lines.push(`${name}=${portable ?? escapedForm(value)}`);
  }

  const escapeLines = ESCAPE_VARIABLES.filter(([name]) =>
    lines.some((line) => line.includes(`\${${name}}`)),
  ).map(([name, value]) => `${name}='${value}'`);
  const warnings: string[] = [];
  if (leftOut.length > 0) {
    warnings.push(
      `Left out, since not every shell can set them: ${formatList(leftOut, Infinity)}.`,
    );
  }
  if (misread.length > 0) {
    const names = formatList(misread, Infinity);
    warnings.push(
      `Shells and Compose can read these, but Node and dotenv get them wrong: ${names}.`,
    );
  }
  if (last.length > 0) {
    const names = formatList(
      last.map(([name]) => name),
      Infinity,
    );
    warnings.push(`zsh takes these for numbers, and gets them wrong: ${names}.`);
  }
  return { lines: [...escapeLines, ...lines], warnings };
}
