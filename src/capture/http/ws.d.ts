// ws exports its reader of frames, but its published types leave that out.
import type { Writable } from 'node:stream';

declare module 'ws' {
  export class PerMessageDeflate {
    static readonly extensionName: string;
    constructor(options: { isServer: boolean; maxPayload: number });
    accept(offers: object[]): unknown;
    cleanup(): void;
  }

  export class Receiver extends Writable {
    constructor(options: {
      isServer: boolean;
      maxPayload: number;
      skipUTF8Validation: boolean;
      extensions: Record<string, PerMessageDeflate>;
    });
  }
}
