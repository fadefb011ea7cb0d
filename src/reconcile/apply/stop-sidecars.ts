export { stopSidecars } from '../../resets/stop-sidecars';
