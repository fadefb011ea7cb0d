import * as z from 'zod';
import { savedRunSchema } from './saved-runs';
import { nameSchema, specSchema } from './schema';

export const MAX_SESSIONS = 1000;

export const NO_SESSIONS = 'expected a map from names to sessions';

const version = z.union([z.literal(1), z.literal('1')], {
  error: 'this release of Portside reads version 1 only',
});

/**
 * The schema of a file's top level. Each session is checked separately, so that one's faults do not
 * hide another's.
 */
export const fileSchema = z.strictObject(
  {
    version: version.optional(),
    name: nameSchema
      .describe("The set that `up` and `down` touch. By default, the folder's name.")
      .optional(),
    sessions: z.record(z.string(), z.unknown(), { error: NO_SESSIONS }).optional(),
    dev: z
      .record(z.string(), z.unknown(), { error: 'expected a map from names to runs' })
      .optional(),
  },
  { error: 'expected a map with the key "sessions"' },
);

/** The JSON Schema that editors use. */
export function jsonSchema(): object {
  const session = specSchema.extend({
    ports_file: z.string().describe('A file with one port or mapping a line.').optional(),
  });
  const name = z.string().regex(/^[\w.-]{1,64}$/);
  const sessions = z.record(name, session).optional();
  const dev = z.record(name, savedRunSchema).describe('The runs of `portside dev`.').optional();
  const schema = z.toJSONSchema(fileSchema.extend({ sessions, dev }), {
    io: 'input',
    target: 'draft-7',
    override: ({ jsonSchema: node }) => {
      if (node.additionalProperties === false) node.patternProperties = { '^x-': {}, '^<<$': {} };
      if (node.propertyNames) node.patternProperties = { '^x-': {} };
      if (node.enum) {
        // Any letter case and any variable will do, which a list of words cannot say.
        const anyCase = node.enum.map((word) =>
          String(word).replace(/[a-z]/g, (c) => `[${c}${c.toUpperCase()}]`),
        );
        node.anyOf = [{ enum: node.enum }, { pattern: `^(${anyCase.join('|')})$|\\$` }];
        delete node.enum;
      }
    },
  });
  return {
    title: 'portside.yaml',
    ...schema,
    anyOf: [{ required: ['sessions'] }, { required: ['dev'] }],
  };
}
