import dockerfile from './image/Dockerfile?raw';
import ambassador from './image/ambassador.sh?raw';
import supervisor from './image/supervisor.sh?raw';

/** The sidecar image's build context. */
export const IMAGE_FILES: Record<string, string> = {
  Dockerfile: dockerfile,
  'ambassador.sh': ambassador,
  'supervisor.sh': supervisor,
};
