import { RELAYS } from '../relays';
import ambassador from './ambassador.sh?raw';
import { supervisorFor } from './supervisor';

export const SCRIPT_FOLDER = 'usr/lib/portside';

/** The default image. `programs` gives each one's Alpine package; a host need have only the required. */
export const IMAGE_RECIPE = {
  base: 'alpine:3.22',
  programs: Object.fromEntries(RELAYS.flatMap(({ needs }) => Object.entries(needs))),
  required: Object.keys(RELAYS[0].needs),
  scripts: { 'ambassador.sh': ambassador, 'supervisor.sh': supervisorFor([RELAYS[0]]) },
  entrypoint: `ENTRYPOINT ["sh", "/${SCRIPT_FOLDER}/ambassador.sh"]`,
};
