import { basename } from 'node:path';
import { beforeAll, expect } from 'vitest';
import { useSidecar } from './engine';
import { keepEachTest } from './keeper';
import { clearLeftovers } from './leftovers';

// Each file of engine tests starts with this. Users' sidecars have musl, so the tests' do too.

/** These need TLS in socat, which the lab's build for musl lacks. */
const ON_GLIBC = ['kernel', 'library', 'readiness', 'tls', 'two-engines'];

beforeAll(() => {
  const name = basename(expect.getState().testPath!, '.test.ts');
  return useSidecar(ON_GLIBC.includes(name) ? 'glibc' : 'musl');
});

beforeAll(clearLeftovers);

keepEachTest();
