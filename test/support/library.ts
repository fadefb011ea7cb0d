import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import type * as Library from '../../src/index';
import { CLI } from './run';

/** The library of the build that is under test. */
export const LIBRARY = join(dirname(CLI), 'index.cjs');
export const { Portside, PortsideError }: typeof Library = createRequire(import.meta.url)(LIBRARY);
