// Node has no zstd before version 22.
import { Decompress, ZstdErrorCode } from 'fzstd';

/** HTTP allows no larger window (RFC 9659). */
const MAX_WINDOW_BYTES = 8 << 20;
/** fzstd moves its whole window after each block, so this limits the work for a body of many tiny blocks. */
const MAX_MOVED_BYTES = 8 * 2 ** 30;

/**
 * Reads the window's size from the decoder's private state, since fzstd has no option to limit it. At the
 * first block the window's memory is still untouched.
 */
function windowSizeOf(decoder: Decompress): number {
  return (decoder as unknown as { s: { w?: Uint8Array } }).s.w?.length ?? 0;
}

/** Decodes up to `limit` bytes, or as far as a cut body goes. Undefined if the data is not valid. */
export function decodeZstd(
  data: Buffer,
  limit: number,
): { data: Buffer; isCut: boolean } | undefined {
  const enough = new Error('decoded enough');
  const blocks: Uint8Array[] = [];
  let size = 0;
  let moved = 0;
  const decoder = new Decompress((block) => {
    const windowSize = windowSizeOf(decoder);
    if (windowSize > MAX_WINDOW_BYTES) throw new Error('the window is too large');
    blocks.push(block);
    size += block.length;
    moved += windowSize;
    if (size > limit || moved > MAX_MOVED_BYTES) throw enough;
  });
  try {
    decoder.push(data, true);
    return { data: Buffer.concat(blocks), isCut: false };
  } catch (error) {
    const endsEarly =
      size > 0 && (error as { code?: unknown }).code === ZstdErrorCode.UnexpectedEOF;
    if (error !== enough && !endsEarly) return undefined;
    return { data: Buffer.concat(blocks, Math.min(size, limit)), isCut: true };
  }
}
