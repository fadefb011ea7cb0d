// Reads the requests of a HAR file, as Portside or a browser has saved it.
import * as z from 'zod';
import { InvalidError, messageOf } from '../model/errors';
import { readTextFile } from '../spec/text-file';

const MAX_HAR_BYTES = 256 << 20;

const pair = z.object({ name: z.string(), value: z.string() });

const entrySchema = z.object({
  startedDateTime: z.string().optional(),
  time: z.number().nullish(),
  /** Portside writes `CALLER > SERVICE:PORT` here, and links the calls of one request by `_id` and `_parent`. */
  comment: z.string().nullish(),
  _id: z.unknown().optional(),
  _parent: z.unknown().optional(),
  request: z.object({
    method: z.string(),
    url: z.string(),
    httpVersion: z.string().nullish(),
    headers: z.array(pair).default([]),
    bodySize: z.number().nullish(),
    postData: z
      .object({
        text: z.string().nullish(),
        encoding: z.string().nullish(),
        comment: z.string().nullish(),
      })
      .nullish(),
  }),
  response: z
    .object({ status: z.number().default(0), headers: z.array(pair).default([]) })
    .nullish(),
});

export type HarEntry = z.infer<typeof entrySchema>;

/** Who called whom, if Portside has recorded the request. */
export function wayOf({
  comment,
}: HarEntry): { caller: string; server: string; port: number } | undefined {
  const [, caller, server, port] = /^(\S+) > (\S+):(\d{1,5})$/.exec(comment ?? '') ?? [];
  return caller && server ? { caller, server, port: Number(port) } : undefined;
}

const harSchema = z.object({ log: z.object({ entries: z.array(entrySchema) }) });

export function readHar(path: string, name: string): HarEntry[] {
  const text = readTextFile(path, MAX_HAR_BYTES);
  let json: unknown;
  try {
    json = JSON.parse(text);
  } catch (error) {
    // The parser's message quotes the file, which holds passwords.
    const [place] = /at position \d+/.exec(messageOf(error)) ?? [];
    const fault = text.trim() ? `it is not valid JSON${place ? `, ${place}` : ''}` : 'it is empty';
    throw new InvalidError(
      `${name} is no HAR file: ${fault}`,
      'Save one with `portside trace -o FILE.har`.',
    );
  }
  const { data, error } = harSchema.safeParse(json);
  if (data) return data.log.entries;
  const [issue] = error.issues;
  throw new InvalidError(
    `${name} is no HAR file: ${issue?.path.join('.') || 'its top'}: ${issue?.message ?? ''}`,
  );
}
