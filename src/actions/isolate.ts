import { listUserContainers } from '../docker/containers';
import { listVolumeNames } from '../docker/volumes';
import type { Existing, IsolateOptions, Isolation } from '../isolate';
import { InvalidError } from '../model/errors';
import { quote } from '../util/text';
import { withContext, type Client } from './client';

/** An override can be made before any engine runs. */
function readExisting(client: Client): Promise<Existing> {
  const reading = withContext(client, {}, async ({ engine }) => ({
    containers: await listUserContainers(engine),
    volumes: await listVolumeNames(engine),
  }));
  return reading.catch(() => {
    client.progress.note(
      "No engine answers, so the project's name was not checked against other checkouts.",
    );
    return { containers: [], volumes: [] };
  });
}

export async function isolate(client: Client, options: IsolateOptions): Promise<Isolation> {
  const { project } = options;
  if (project !== undefined && !/^[a-z\d][a-z\d_-]*$/.test(project)) {
    const hint = 'Use lower-case letters, digits, dashes and underscores.';
    throw new InvalidError(`${quote(project)} is not a project's name`, hint);
  }
  const { isolate: makeOverride } = await import('../isolate');
  return makeOverride(
    client.invocation,
    options,
    await readExisting(client),
    client.options.signal,
  );
}
