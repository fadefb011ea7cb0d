import { SCRIPT_FOLDER, type ImageRecipe } from '../model/definition';
import { RELAYS } from '../relays';
import ambassador from './ambassador.sh?raw';
import { supervisorFor } from './supervisor';

/** What the default image holds. */
export const IMAGE_RECIPE: ImageRecipe = {
  base: 'alpine:3.22',
  programs: Object.fromEntries(RELAYS.flatMap(({ needs }) => Object.entries(needs))),
  required: Object.keys(RELAYS[0].needs),
  scripts: { 'ambassador.sh': ambassador, 'supervisor.sh': supervisorFor([RELAYS[0]]) },
  entrypoint: `ENTRYPOINT ["sh", "/${SCRIPT_FOLDER}/ambassador.sh"]`,
};
