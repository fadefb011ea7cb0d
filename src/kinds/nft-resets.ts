// Two nft chains that reset the connection of a packet which is sent to them.
import { chain } from './nft';

/** The lengths that a TCP header can have, in words of 32 bits. */
const HEADER_WORDS = [5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15];

/** A bit of a connection's mark, which says that one end has been sent a reset. */
const IS_RESET = '0x10000000';

/**
 * Turns a packet into a reset by writing TCP's flags byte. `tcp flags set` writes the header's length too, which
 * recent kernels refuse.
 */
const MAKE_RESET = '@th,104,8 set 4';

/**
 * One packet can tell only one end. So the first becomes its receiver's reset, and the next, or its
 * retransmission, brings its sender's.
 */
export const RESET_BOTH_ENDS = chain('reset_both_ends', '', [
  `ct mark & ${IS_RESET} == 0 ct mark set ct mark | ${IS_RESET} ${MAKE_RESET} accept`,
  'reject with tcp reset',
]);

/** A rule that reads past the end of a packet does not match, which tells data from a bare acknowledgement. */
export const RESET_ON_DATA = chain(
  'reset_on_data',
  '',
  HEADER_WORDS.map((words) => `tcp doff ${words} @th,${words * 32},8 >= 0 goto reset_both_ends`),
);
