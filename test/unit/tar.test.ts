import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { encodeHeader, END_OF_TAR, newHeader, packEntry, TYPE } from '../../src/model/tar-header';
import { readArchive, writeBackup } from '../../src/volumes/archive';
import { TarReader } from '../../src/volumes/tar-reader';

async function readAll(bytes: Buffer) {
  const { volumes, entries } = await readArchive(Readable.from([bytes]));
  const files = [];
  for await (const { header, body } of entries)
    files.push([header.name, String(await buffer(body))]);
  return { volumes, files };
}

test('any header survives being written and read', async () => {
  const bytes = (minLength: number) =>
    fc.string({
      unit: fc.integer({ min: 1, max: 255 }).map((code) => String.fromCharCode(code)),
      minLength,
      maxLength: 1200,
      size: 'max',
    });
  const id = fc.integer({ min: 0, max: 2 ** 32 - 1 });
  const fields = fc.record({
    name: bytes(1),
    linkName: bytes(0),
    uid: id,
    gid: id,
    mode: fc.nat(0o7777),
    mtime: fc.integer({ min: -1e9, max: 1e10 }),
    extra: fc.record({ 'SCHILY.xattr.a': bytes(0) }),
  });
  const survives = fc.asyncProperty(fields, async (given) => {
    const header = newHeader('', { ...given, type: TYPE.symlink });
    expect(
      (await new TarReader(Readable.from([encodeHeader(header), END_OF_TAR])).next())?.header,
    ).toEqual(header);
  });
  await fc.assert(survives, { seed: 7, numRuns: 200 });
});

test('a backup that is cut anywhere, or has any bit of its content changed, is never taken for sound', async () => {
  const entry = (await new TarReader(Readable.from([packEntry('a', 'text'), END_OF_TAR])).next())!;
  const backup = await buffer(
    writeBackup([{ name: 'v', path: null }], Readable.from([{ ...entry, volume: 0 }])),
  );
  expect((await readAll(backup)).files).toEqual([['a', 'text']]);
  for (let at = 0; at < backup.length - 1024; at += 7) {
    await expect(readAll(backup.subarray(0, at)), `cut at ${at}`).rejects.toThrow(/the archive/);
    const changed = Buffer.from(backup).fill(backup[at]! ^ 4, at, at + 1);
    if (at < backup.length - 2048)
      await expect(readAll(changed), `changed at ${at}`).rejects.toThrow();
  }
});
