import { api, idsOf, LAB, removeNetwork } from './engine';
import { ok } from './run';

/** What a private engine has when it starts. */
const FIRST_NETWORKS = ['bridge', 'host', 'none'];

/** A private engine goes back to its first state, but for its images. */
async function clearPrivateEngine() {
  const containers = await api.listContainers({ all: true });
  await Promise.all(
    containers.map(({ Id }) =>
      api
        .getContainer(Id)
        .remove({ force: true })
        .catch(() => undefined),
    ),
  );
  const volumes = ((await api.listVolumes()).Volumes ?? []).map(({ Name }) => Name);
  await Promise.all(volumes.map((name) => api.getVolume(name).remove()));
  const networks = (await api.listNetworks())
    .map(({ Name }) => Name)
    .filter((name) => !FIRST_NETWORKS.includes(name));
  await Promise.all(networks.map(removeNetwork));
  const left = [...containers.map(({ Names }) => Names[0]), ...volumes, ...networks];
  if (left.length > 0) console.log(`Removed what the last file left: ${left.join(' ')}`);
}

/** On someone's own engine, only what Portside's killed commands left may go. */
async function pruneOwnEngine() {
  const filters = { label: ['portside.managed.owner'] };
  const [containers, { Volumes }] = await Promise.all([
    idsOf(filters),
    api.listVolumes({ filters }),
  ]);
  if (containers.length + (Volumes ?? []).length > 0) await ok('prune');
}

/** No file inherits what another has left, such as the lock of a command that it killed. */
export async function clearLeftovers() {
  if (process.env.PORTSIDE_TEST_CLEAR) await (LAB ? clearPrivateEngine() : pruneOwnEngine());
}
