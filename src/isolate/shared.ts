// What two checkouts still share, since no override can part it without changing what the project does.
import { listOf, mapOf, type ComposeModel } from '../spec/compose/model';
import { entriesOf } from './override';

export function stillShared(model: ComposeModel): string[] {
  const ofServices = entriesOf(model, 'services').flatMap(
    ([key, { network_mode, build, image }]) => [
      network_mode === 'host' &&
        `${key} is on the host's network, so only one checkout can have its ports.`,
      build &&
        typeof image === 'string' &&
        `Each checkout builds ${key} as ${image}, and the last build wins.`,
    ],
  );
  const ofNetworks = entriesOf(model, 'networks').map(([key, { ipam, external }]) => {
    const { subnet } = mapOf(listOf(mapOf(ipam).config)[0]);
    return (
      !external &&
      typeof subnet === 'string' &&
      `The network ${key} has the subnet ${subnet}, which only one checkout can have. Take it from a variable.`
    );
  });
  return [...ofServices, ...ofNetworks].filter((each) => typeof each === 'string');
}

/** The volumes that the override renames, each by the name that it has had. */
export function volumesLeftBehind(model: ComposeModel, name: string): string[] {
  return entriesOf(model, 'volumes').flatMap(([key, volume]) =>
    volume.external || volume.name === `${name}_${key}` ? [] : String(volume.name),
  );
}
