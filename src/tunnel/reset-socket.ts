import type { Socket } from 'node:net';

/** Closes a socket with a reset, which tells its peer that the stream is not whole. */
export function resetSocket(socket: Socket): void {
  // Node cannot reset a socket that it has begun to shut down. The kernel has all of that socket's data anyway.
  if (socket.writableEnded && socket.writableLength === 0) socket.destroy();
  else if (!socket.destroyed) socket.resetAndDestroy();
}
