// hpack.js has no published types. Its text has a character for each byte.
declare module 'hpack.js' {
  import type { EventEmitter } from 'node:events';

  export interface Decompressor extends EventEmitter {
    write(block: Buffer): void;
    /** Decodes all that was written. It emits `error` if it cannot. */
    execute(): void;
    read(): { name: string; value: string } | null;
    updateTableSize(size: number): void;
  }

  const hpack: {
    decompressor: { create(options: { table: { maxSize: number } }): Decompressor };
  };
  export default hpack;
}
