// A file that Portside writes for a user. Its first line has a digest of the rest, so Portside never replaces
// a file that is not its own, or that the user has edited.
import { randomBytes } from 'node:crypto';
import {
  accessSync,
  constants,
  lstatSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { dirname } from 'node:path';
import { fileError, PortsideError, tryOrUndefined } from '../model/errors';
import { digest } from '../util/collections';

export class SignedFormat {
  constructor(
    private readonly command: string,
    /** A sentence for the first line. */
    private readonly remark: string,
    private readonly mode: number,
  ) {}

  private get start(): string {
    return `# Written by portside ${this.command} (`;
  }

  /** Returns the whole text of a file with this body. */
  sign(body: string): string {
    return `${this.start}${digest(body)}). ${this.remark}\n${body}`;
  }

  /** Whether the command once wrote this file, even if it has been edited since. */
  hasWritten(path: string): boolean {
    return tryOrUndefined(() => readFileSync(path, 'utf8').startsWith(this.start)) ?? false;
  }

  private isAsWritten(path: string): boolean {
    const text = readFileSync(path, 'utf8');
    return text === this.sign(text.slice(text.indexOf('\n') + 1));
  }

  /** Throws if `write` would refuse this path. */
  check(path: string): void {
    try {
      accessSync(dirname(path), constants.W_OK);
      const found = lstatSync(path, { throwIfNoEntry: false });
      if (!found || (found.isFile() && this.isAsWritten(path))) return;
    } catch (error) {
      throw fileError('write', path, error);
    }
    const message = `${path} exists, and is not as Portside wrote it`;
    const hint = `Name another file${this.hasWritten(path) ? ', or remove that one' : ''}.`;
    throw new PortsideError(message, hint, 'CONFLICT');
  }

  write(path: string, body: string): void {
    this.check(path);
    const draft = `${path}.${randomBytes(4).toString('hex')}`;
    try {
      writeFileSync(draft, this.sign(body), { mode: this.mode, flag: 'wx' });
      renameSync(draft, path);
    } catch (error) {
      rmSync(draft, { force: true });
      throw fileError('write', path, error);
    }
  }
}
