import type { Declaration, Spec } from '../model/spec';
import { filter, hasFilter } from './filter';
import type { Intake } from './intake';
import { wholePorts } from './whole-ports';

export const INTAKES: Intake[] = [wholePorts, filter];

export function intakeOf(spec: Spec): Intake {
  return hasFilter(spec) ? filter : wholePorts;
}

export function sharesPorts({ spec }: Pick<Declaration, 'spec'>): boolean {
  return intakeOf(spec).sharesPorts;
}
