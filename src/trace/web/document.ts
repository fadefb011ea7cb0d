// The page is one HTML file with its script and style inside, whether it is served or saved.
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { PageMessage } from './messages';

export interface PageDocument {
  /** The whole page is `start`, then any lines from `toLine`, then `end`. */
  start: string;
  end: string;
  /** The content security policy, which lets only the page's own script and style run. */
  policy: string;
}

/** Returns a message as a line of JSON that cannot end the element which holds it. */
export function toLine(message: PageMessage): string {
  return `${JSON.stringify(message).replaceAll('<', '\\u003c')}\n`;
}

function hashOf(text: string): string {
  return `'sha256-${createHash('sha256').update(text).digest('base64')}'`;
}

export function pageDocument(source: 'server' | 'file'): PageDocument {
  const read = (name: string): string => readFileSync(join(__dirname, 'page', name), 'utf8');
  const script = read('main.js');
  const style = read('main.css');
  const policy = [
    "default-src 'none'",
    `script-src ${hashOf(script)}`,
    `style-src ${hashOf(style)}`,
    `connect-src ${source === 'server' ? "'self'" : "'none'"}`,
    'img-src data:',
    "base-uri 'none'",
    "form-action 'none'",
  ].join('; ');
  const start = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="${policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="referrer" content="no-referrer">
<title>Portside</title>
<link rel="icon" href="data:,">
<style>${style}</style>
<script type="module">${script}</script>
<body>
<div id="app"><noscript>This page needs JavaScript.</noscript></div>
<script id="${source}" type="application/x-ndjson">
`;
  return { start, end: '</script>\n</body>\n</html>\n', policy };
}
