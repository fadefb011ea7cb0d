// hpack.js has no published types. The strings that it returns have a character for each byte.
declare module 'hpack.js' {
  import type { EventEmitter } from 'node:events';

  export interface Decompressor extends EventEmitter {
    write(block: Buffer): void;
    /** Decodes all the blocks that were written, and emits `error` for an invalid one. */
    execute(): void;
    read(): { name: string; value: string } | null;
    updateTableSize(size: number): void;
  }

  const hpack: {
    decompressor: { create(options: { table: { maxSize: number } }): Decompressor };
  };
  export default hpack;
}
