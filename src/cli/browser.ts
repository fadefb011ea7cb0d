import { once } from 'node:events';
import { messageOf } from '../model/errors';
import { note } from './terminal';

/** `xdg-open` may run for as long as the browser does, so only an early failure is waited for. */
const FAILURE_WAIT_MS = 1000;

/** Opens a URL in the user's browser. A failure is only a note, since the URL works all the same. */
export async function openInBrowser(url: string): Promise<void> {
  const { default: open } = await import('open');
  const signal = AbortSignal.timeout(FAILURE_WAIT_MS);
  try {
    const opener = await open(url);
    opener.ref();
    await once(opener, 'exit', { signal }).finally(() => opener.unref());
    if (opener.exitCode) throw new Error(`${opener.spawnfile} exited with ${opener.exitCode}`);
  } catch (error) {
    const isStillRunning = error instanceof Error && error.name === 'AbortError';
    if (!isStillRunning) note(`Cannot open ${url} in a browser: ${messageOf(error)}`);
  }
}
