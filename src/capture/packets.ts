import { addressOfBytes } from '../model/addresses';
import { NO_SOURCE } from '../model/fault';
import type { Protocol } from '../model/ports';
import { RECORD_HEADER, timeOf } from './pcap';

export const FLAG = { fin: 1, syn: 2, reset: 4, ack: 16 } as const;

export interface End {
  address: string;
  port: number;
}

/** A TCP segment or a UDP datagram. In a datagram, `flags`, `sequence` and `acknowledged` are 0. */
export interface Packet {
  /** When the packet passed, in ms since 1970 by the engine's clock. */
  time: number;
  protocol: Protocol;
  from: End;
  to: End;
  flags: number;
  sequence: number;
  acknowledged: number;
  data: Buffer;
  /** The bytes of a datagram that are in later fragments. */
  missing: number;
  /** A redirect had diverted the packet before it was captured, and `to` is its original destination. */
  wasDiverted?: true;
}

const LINK_HEADER = 16;
const TCP = 6;
const UDP = 17;
const IPV6_FRAGMENT = 44;
const FRAGMENT_OFFSET = { ipv4: 0x1fff, ipv6: 0xfff8 };

interface Carried {
  type: number;
  addresses: [string, string];
  body: Buffer;
}

// A length of 0 stands for a packet that the kernel has yet to divide.

function readIpv4(ip: Buffer): Carried | undefined {
  if (ip.length < 20 || ip.readUInt16BE(6) & FRAGMENT_OFFSET.ipv4) return undefined;
  return {
    type: ip.readUInt8(9),
    addresses: [addressOfBytes(ip.subarray(12, 16)), addressOfBytes(ip.subarray(16, 20))],
    body: ip.subarray(4 * (ip.readUInt8(0) & 15), ip.readUInt16BE(2) || ip.length),
  };
}

function readIpv6(ip: Buffer): Carried | undefined {
  if (ip.length < 48) return undefined;
  const isFragment = ip.readUInt8(6) === IPV6_FRAGMENT;
  if (isFragment && ip.readUInt16BE(42) & FRAGMENT_OFFSET.ipv6) return undefined;
  return {
    type: ip.readUInt8(isFragment ? 40 : 6),
    addresses: [addressOfBytes(ip.subarray(8, 24)), addressOfBytes(ip.subarray(24, 40))],
    body: ip.subarray(isFragment ? 48 : 40, 40 + (ip.readUInt16BE(4) || ip.length)),
  };
}

/** Parses a pcap record. Returns undefined if the packet is neither TCP nor UDP, is too short, or was spoilt by a fault. */
export function readPacket(record: Buffer): Packet | undefined {
  const ip = record.subarray(RECORD_HEADER + LINK_HEADER);
  if (ip.length === 0) return undefined;
  const etherType = record.readUInt16BE(RECORD_HEADER + LINK_HEADER - 2);
  const carried = etherType === 0x0800 ? readIpv4(ip) : etherType === 0x86dd && readIpv6(ip);
  if (!carried) return undefined;
  const { type, addresses, body } = carried;
  if (addresses[0] === NO_SOURCE.ip || addresses[0] === NO_SOURCE.ip6) return undefined;
  if (!((type === TCP && body.length >= 20) || (type === UDP && body.length >= 8))) {
    return undefined;
  }
  const isTcp = type === TCP;
  return {
    time: timeOf(record),
    protocol: isTcp ? 'tcp' : 'udp',
    from: { address: addresses[0], port: body.readUInt16BE(0) },
    to: { address: addresses[1], port: body.readUInt16BE(2) },
    flags: isTcp ? body.readUInt8(13) : 0,
    sequence: isTcp ? body.readUInt32BE(4) : 0,
    acknowledged: isTcp ? body.readUInt32BE(8) : 0,
    data: body.subarray(isTcp ? 4 * Math.max(5, body.readUInt8(12) >> 4) : 8),
    missing: isTcp ? 0 : Math.max(0, body.readUInt16BE(4) - body.length),
  };
}
