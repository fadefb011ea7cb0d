// The keys of a spec that only `serve` has, and the URL that follows from them.

export interface ServeSettings {
  /** The name before `.localhost`. */
  as?: string;
  /** The host port, if it is not the one that all projects share. */
  port?: string;
  https?: true;
  /** The URL works in the target's networks too. */
  inside?: true;
}

/** The port that a scheme implies, and the one that takes its place where that cannot be had. */
export const SHARED_PORTS = { http: [80, 18080], https: [443, 18443] };

export function schemeOf({ https }: ServeSettings): keyof typeof SHARED_PORTS {
  return https ? 'https' : 'http';
}

export function urlOf(settings: ServeSettings, hostName: string, port: number): string {
  return new URL(`${schemeOf(settings)}://${hostName}:${port}`).origin;
}
