// The names under .localhost. Each is one DNS label, since some frameworks allow no more.
import { InvalidError } from '../../model/errors';
import { composeService, type Container } from '../../model/inventory';
import { shortName } from '../../model/references';
import { digest } from '../../util/collections';
import { quote } from '../../util/text';

export const DOMAIN = '.localhost';
const MAX_LABEL = 63;

/** A name that is too long ends in a hash of the whole, so that two such names stay apart. */
export function toLabel(text: string): string {
  const label = text
    .toLowerCase()
    .replace(/[^a-z\d]/g, '-')
    .replace(/^-+|(?<!-)-+$/g, '');
  return label.length <= MAX_LABEL
    ? label
    : `${label.slice(0, MAX_LABEL - 7)}-${digest(text).slice(0, 6)}`;
}

export function parseLabel(value: string | number): string {
  const label = String(value)
    .trim()
    .toLowerCase()
    .replace(/^https?:\/\/|\.localhost\/?$/g, '');
  if (label && toLabel(label) === label) return label;
  const meant = toLabel(label) && `, as in ${toLabel(label)}`;
  throw new InvalidError(
    `${quote(String(value))} is not one DNS label`,
    `Use up to ${MAX_LABEL} letters, digits and dashes${meant}.`,
  );
}

/** The label of a service, or of one container. `container` is that container, if it is known. */
export function defaultLabel(reference: string, container: Container | undefined): string {
  const [type, project] = reference.split('/');
  if (type === 'service') return toLabel(`${shortName(reference)}-${project ?? ''}`);
  const service = container && composeService(container);
  if (!service) return toLabel(shortName(reference));
  const number = container.labels['com.docker.compose.container-number'] ?? '1';
  return toLabel([service.name, ...(number === '1' ? [] : [number]), service.project].join('-'));
}
