import type { Socket as UdpSocket } from 'node:dgram';
import type { Socket } from 'node:net';
import type { Engine } from '../docker/client';
import type { ContainerDetails } from '../model/inventory';
import { containersOf } from '../model/names';
import { readFirstRunning, readListing } from '../reconcile/observe/listing';

/** Takes this machine's clients to a port of the target, over the engine's API. */
export interface Forwarder {
  carry(client: Socket, port: number): Promise<void>;
  /** Absent where UDP cannot be carried. */
  forwardDatagrams?: (socket: UdpSocket, port: number) => void;
  close(): Promise<void>;
}

/** Finds the container to enter, which may be another one after a while. */
export type Locate = () => Promise<ContainerDetails>;

export async function firstReplica(engine: Engine, reference: string): Promise<ContainerDetails> {
  const listing = await readListing(engine);
  const match = { reference, containers: containersOf(listing.containers, reference) };
  return readFirstRunning(engine, listing, match);
}
