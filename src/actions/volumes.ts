import type { Writable } from 'node:stream';
import { connectEngine, type Engine } from '../docker/client';
import type { Context } from '../docker/context';
import { findEndpoint } from '../docker/endpoint';
import { findVolume } from '../docker/volumes';
import { isDockerName } from '../model/references';
import type { VolumeInfo } from '../volumes/entries';
import type { Transfer } from '../volumes/write';
import { contextFor, type Client } from './client';
import { ProjectNames } from './projects';

export interface TransferOptions extends Omit<Transfer, keyof Context | 'findProject'> {
  /** The engine that a copy goes to: an address, or a context's name. */
  toHost?: string;
  projectName?: string;
}

export interface Transfers {
  backUp(source: string, output: string | Writable): Promise<VolumeInfo[]>;
  restore(path: string, destination: string): Promise<VolumeInfo[]>;
  copy(source: string, destination: string): Promise<VolumeInfo[]>;
}

function connectOtherEngine({ options, invocation }: Client, name: string): Engine {
  const isAddress = name.includes(':');
  const flags = {
    ...options,
    host: isAddress ? name : undefined,
    context: isAddress ? undefined : name,
  };
  return connectEngine(findEndpoint(flags, invocation.env));
}

export async function transfers(client: Client, options: TransferOptions): Promise<Transfers> {
  const { backUp, copy, restore } = await import('../volumes/transfers');
  const { findComposeProject } = await import('../spec/compose');
  const transfer: Transfer = {
    ...options,
    ...contextFor(client),
    findProject: (remedy) => findComposeProject(client.invocation, remedy),
  };
  const toEngine = options.toHost ? connectOtherEngine(client, options.toHost) : transfer.engine;
  const inProject = async (text: string, engine: Engine = transfer.engine): Promise<string> => {
    // A name that is a volume's too stays as it is, and is refused as ambiguous.
    if (isDockerName(text) && (await findVolume(engine, text))) return text;
    // -p speaks of this engine only.
    const project = engine === transfer.engine ? options.projectName : undefined;
    const names = await ProjectNames.read({ ...transfer, engine }, client.invocation, project);
    return names.service(text);
  };
  return {
    backUp: async (source, output) => backUp(transfer, await inProject(source), output),
    restore: async (path, destination) => restore(transfer, path, await inProject(destination)),
    copy: async (source, destination) =>
      copy(transfer, await inProject(source), await inProject(destination, toEngine), toEngine),
  };
}
