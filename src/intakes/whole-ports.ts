import { LABEL_FORMAT } from '../model/labels';
import type { Intake } from './intake';

/** The session takes every new connection to its ports. */
export const wholePorts: Intake = {
  name: 'whole-ports',
  sharesPorts: false,
  labelFormat: LABEL_FORMAT,
  programs: [],
  olderConnections: (callers) => `with the container. Restart ${callers}, or use --cut.`,
};
