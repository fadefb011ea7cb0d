import { resolve } from 'node:path';
import { findScope } from '../connect/scope';
import type { Context } from '../docker/context';
import { bracketed } from '../model/addresses';
import { isSecretHeader } from '../model/headers';
import { composeService } from '../model/inventory';
import { readDetails } from '../reconcile/observe/listing';
import type { Invocation } from '../spec/text-file';
import { unique } from '../util/collections';
import { formatList } from '../util/text';
import { Caller } from './caller';
import { toCurl, variableOf } from './curl';
import { readHar } from './har-file';
import { Services } from './services';
import { toSteps, type Choice, type ReplayResult, type Sending, type Step } from './steps';

/** The chosen requests of a file. Nothing has been sent yet. */
export interface ReplayPlan {
  project: string;
  steps: Step[];
  /** How many requests are left out because one of `steps` has caused them. */
  caused: number;
  /** Returns a curl command for each request that can be sent, and tells the user what those need. */
  toCurl(): string[];
  /** Sends the requests one after another, and yields a result for each step. */
  run(): AsyncGenerator<ReplayResult>;
}

async function* run(context: Context, steps: Step[]): AsyncGenerator<ReplayResult> {
  const caller = new Caller(context);
  try {
    for (const { result, sending } of steps) {
      yield sending ? { ...result, ...(await caller.call(sending)) } : result;
    }
  } finally {
    await caller.close();
  }
}

function curlCommands(
  { engine, progress }: Context,
  services: Services,
  sendings: Sending[],
): string[] {
  const unpublished = new Set<string>();
  const commands = sendings.map((sending) => {
    const { service, port } = sending.destination;
    const published = engine.remoteHost ? undefined : services.publishedAt(service, port);
    if (!published) unpublished.add(service);
    return toCurl(
      sending,
      published ? `${bracketed(published.address)}:${published.port}` : `${service}:${port}`,
    );
  });
  const secrets = sendings.flatMap(({ request }) =>
    request.headers.map(([name]) => name).filter(isSecretHeader),
  );
  if (secrets.length > 0) {
    progress.note(
      `Passwords are not printed, so set ${formatList(unique(secrets.map(variableOf)))} first.`,
    );
  }
  if (unpublished.size > 0) {
    progress.note(
      `To call ${formatList([...unpublished])} by name, run the commands in \`portside run -- sh\`.`,
    );
  }
  return commands;
}

export async function planReplay(
  context: Context,
  invocation: Invocation,
  file: string,
  choice: Choice & { project?: string },
): Promise<ReplayPlan> {
  const isInput = file === '-';
  const entries = readHar(
    isInput ? file : resolve(invocation.cwd, file),
    isInput ? 'standard input' : file,
  );
  const { project, listing } = await findScope(context, invocation, choice.project, []);
  const members = listing.containers.filter((each) => composeService(each)?.project === project);
  await readDetails(
    context.engine,
    listing,
    members.map(({ id }) => id),
  );
  const services = new Services(listing, project);
  const { steps, caused } = toSteps(entries, services, choice);
  return {
    project,
    steps,
    caused,
    toCurl: () =>
      curlCommands(
        context,
        services,
        steps.flatMap(({ sending }) => sending ?? []),
      ),
    run: () => run(context, steps),
  };
}
