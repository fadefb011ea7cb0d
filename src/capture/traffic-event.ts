/** A piece of a connection's traffic, or in `event` what became of the connection. */
export interface TrafficEvent {
  /** In milliseconds since 1970. */
  time: number;
  connection: string;
  from: string;
  to: string;
  data?: Buffer;
  /** The data is one datagram, and no part of a stream. */
  isWhole?: boolean;
  event?: string;
  /** Set if the event is a gap: the number of bytes that were not captured. */
  lost?: number;
  /** The container has called itself. */
  isOwn?: boolean;
}
