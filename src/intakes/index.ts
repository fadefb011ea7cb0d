import { kindOf } from '../kinds';
import type { Declaration, Spec } from '../model/spec';
import { packetFault, requestFault } from './fault';
import { filter, hasFilter } from './filter';
import type { Intake } from './intake';
import { wholePorts } from './whole-ports';

export const INTAKES: Intake[] = [wholePorts, filter, packetFault, requestFault];

export function intakeOf(spec: Spec): Intake {
  const own = kindOf(spec).intake?.(spec);
  return INTAKES.find(({ name }) => name === own) ?? (hasFilter(spec) ? filter : wholePorts);
}

export function sharesPorts({ spec }: Pick<Declaration, 'spec'>): boolean {
  return intakeOf(spec).sharesPorts;
}
