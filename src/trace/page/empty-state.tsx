import type { JSX } from 'preact';
import type { PageState } from '../web/messages';

export function EmptyState({ state }: { state: PageState | undefined }): JSX.Element {
  if (state && state.phase !== 'live') {
    return (
      <section class="empty">
        <h2>This trace has no calls</h2>
        <p>
          Run <code>portside trace</code> again, and use the project while it runs.
        </p>
      </section>
    );
  }
  return (
    <section class="empty">
      <h2>Waiting for the first call</h2>
      <p>Use the project as you usually do: open its site, call its API, or run its tests.</p>
      <p>
        Each request will show here with the queries and calls that it caused. Portside reads HTTP,
        gRPC, PostgreSQL, MySQL and Redis, and times TLS and all other TCP.
      </p>
      <p class="quiet">Health checks, and other calls of a container to itself, are left out.</p>
    </section>
  );
}
