import { InvalidError } from '../model/errors';

/** Refuses the first option that is set and is not one of `allowed`. `why` begins the message. */
export function refuseOtherFlags(options: object, allowed: string[], why: string): void {
  const unfit = Object.entries(options).find(([key, value]) => value && !allowed.includes(key));
  if (unfit) throw new InvalidError(`${why}, so it cannot take --${unfit[0].replaceAll('_', '-')}`);
}
