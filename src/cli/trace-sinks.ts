// The places that a trace can go to. Several may get it at once.
import { existsSync } from 'node:fs';
import type { TraceSummary } from '../model/api';
import { loadHttp, loadPage, type PageState, type Report } from '../operator';
import { formatCount } from '../util/text';
import { CaptureFile, HarFile } from './capture-files';
import { terminalWidth } from './table';
import { note, stream, toJson } from './terminal';
import { TraceView } from './trace-view';

export interface TraceSink {
  /** The trace has begun. A sink changes no file before that. */
  start?(): void;
  add(reports: Report[]): Promise<void> | void;
  update?(summary: TraceSummary): void;
  end?(summary: TraceSummary): Promise<void> | void;
}

type Subject = Pick<PageState, 'project' | 'isFull'>;

export function toTerminal(isJson: boolean, isFull: boolean): TraceSink {
  const view = new TraceView(isFull, terminalWidth);
  return {
    add(reports) {
      const calls = reports.map(({ call }) => call);
      if (!isJson) return stream(view.format(calls));
      // A page may have asked for the headers, but JSON has them only with --full.
      const lines = calls.map((call) =>
        toJson(
          isFull || !call.request ? call : { ...call, request: undefined, response: undefined },
        ),
      );
      return stream(`${lines.join('\n')}\n`);
    },
  };
}

/**
 * Starts a new file at once, so that a wrong path fails early. An older file is replaced only when there is
 * something to save, since a command is often repeated from the shell's history.
 */
function startFile(file: CaptureFile, path: string): void {
  if (!existsSync(path)) file.add([]);
}

function endFile(file: CaptureFile, path: string, saved: string): void {
  file.close();
  note(file.isStarted ? saved : `There was nothing to save, so ${path} is as it was.`);
}

export async function toHarFile(path: string): Promise<TraceSink> {
  const file = new HarFile(path, await loadHttp());
  return {
    start: () => startFile(file, path),
    add(reports) {
      const entries = reports.flatMap(({ harEntry }) => harEntry ?? []);
      if (entries.length > 0) file.addEntries(entries);
    },
    end() {
      const requests = formatCount(file.count, 'HTTP request');
      endFile(file, path, `Saved ${requests} in ${path}, with their passwords.`);
    },
  };
}

export async function toPageFile(path: string, subject: Subject): Promise<TraceSink> {
  const { pageDocument, toLine } = await loadPage();
  const { start, end } = pageDocument('file');
  const stateLine = (notes: string[]): string =>
    toLine({ state: { ...subject, phase: 'saved', notes } });
  const file = new CaptureFile(path, {
    noun: 'call',
    start: Buffer.from(start + stateLine(['The trace had not ended when this was saved.'])),
    end: Buffer.from(end),
  });
  return {
    start: () => startFile(file, path),
    add: (reports) => file.add(reports.map(({ call }) => Buffer.from(toLine(call)))),
    end({ notes }) {
      if (file.isStarted) file.add([Buffer.from(stateLine(notes))]);
      endFile(file, path, `Saved the page in ${path}.`);
    },
  };
}

export async function toPageServer(port: number, subject: Subject): Promise<TraceSink> {
  const { PageServer } = await loadPage();
  const server = new PageServer({ ...subject, phase: 'live', notes: [] });
  const url = await server.listen(port);
  return {
    start: () => note(`The page is at ${url}`),
    add: (reports) => server.add(reports.map(({ call }) => call)),
    update: ({ notes }) => server.setState({ ...subject, phase: 'live', notes }),
    end({ notes }) {
      server.setState({ ...subject, phase: 'ended', notes });
      return server.close();
    },
  };
}
