import { isActive, type Container } from './inventory';
import { managedField } from './labels';

/** A helper that mounts a volume to write it. It ends by itself, and must never be cut short. */
export function isWriter(container: Container): boolean {
  return isTransfer(container) && isActive(container) && container.volumes.some((v) => v.writable);
}

/** A helper that reads or writes users' volumes. */
export function isTransfer(container: Container): boolean {
  return managedField(container, 'type') === 'helper' && container.volumes.length > 0;
}
