// Finds a user's command before anything is changed for it.
import { resolve } from 'node:path';
import which from 'which';
import { PortsideError } from '../model/errors';
import { quote } from '../util/text';

export const NOT_FOUND_STATUS = 127;

/** A name with a slash is a path from `dir`. */
export function isProgram(name: string, dir: string = '.'): boolean {
  return which.sync(/[/\\]/.test(name) ? resolve(dir, name) : name, { nothrow: true }) !== null;
}

export function unknownProgram(name: string, hint: string): PortsideError {
  const message = `there is no command ${quote(name)} on this machine`;
  return new PortsideError(message, `Check its name and PATH. ${hint}`);
}
