import Ajv from 'ajv';
import { createRequire } from 'node:module';
import { expect } from 'vitest';

const require = createRequire(import.meta.url);
const ajv = new Ajv({ allErrors: true, format: 'full' })
  .addMetaSchema(require('ajv/lib/refs/json-schema-draft-06.json'))
  .addSchema(Object.values(require('har-schema')));

/** The entries of a HAR file that passes the format's schema. */
export function harEntries(text: string) {
  const har = JSON.parse(text);
  void ajv.validate('har.json', har);
  expect(ajv.errors).toBe(null);
  return har.log.entries;
}
