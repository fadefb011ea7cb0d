import { contextFor, createClient, type ClientOptions } from './actions/client';
import * as connections from './actions/connections';
import * as containers from './actions/containers';
import * as files from './actions/files';
import { startWithHandle } from './actions/handles';
import { isolate } from './actions/isolate';
import * as repairs from './actions/repairs';
import * as savedRuns from './actions/saved-runs';
import { serve, serveMeanwhile } from './actions/serve';
import * as sessions from './actions/sessions';
import * as status from './actions/status';
import * as traces from './actions/traces';
import * as tunnels from './actions/tunnels';
import { transfers } from './actions/volumes';
import type * as Http from './capture/http';
import { buildImageFromHost } from './docker/host-image';
import { buildImage } from './docker/images';
import { diagnose } from './doctor/doctor';
import { readListing } from './reconcile/observe/listing';
import { prune } from './reconcile/operations/prune';
import type { SessionFlags } from './spec/session-input';
import type * as Page from './trace/web';

// The command line's facade over the same actions as the library's. None of it is a promise to users.

// Types and pure helpers that the command line needs, so that it imports nothing behind the facade.
export type { ClientOptions } from './actions/client';
export type { RunRequest } from './actions/connections';
export type { NamedRun } from './actions/saved-runs';
export type { Transfers } from './actions/volumes';
export type { CaptureOutput, CaptureTally } from './capture/capture';
export type { ExchangeInfo, TrafficSink } from './capture/http';
export { fileHeader } from './capture/pcap';
export type { TrafficEvent } from './capture/traffic-event';
export type { CarrierConfig } from './controller/carrier';
export type { Launch } from './connect/command';
export type { ControllerOptions } from './controller/options';
export type { KeeperConfig } from './controller/start-keeper';
export { loggedProgress, type Progress } from './docker/context';
export { configFolder, type EngineFlags } from './docker/endpoint';
export type { Finding } from './doctor/doctor';
export { portLines, toSessionInfo } from './reconcile/report/info';
export { PAST_TENSE } from './reconcile/report/steps';
export type { Selection } from './reconcile/report/select';
export type { SessionFlags } from './spec/session-input';
export { keeperLog } from './state/keeper-record';
export type { ReplayResult, Step as ReplayStep } from './replay/steps';
export type { Report } from './trace/call-info';
export type { TraceOutput } from './trace/trace';
export type { PageState } from './trace/web';

/** Only `capture` and `trace` need these, and the parsers that they use. */
export function loadHttp(): Promise<typeof Http> {
  return import('./capture/http');
}

export function loadPage(): Promise<typeof Page> {
  return import('./trace/web');
}

// eslint-disable-next-line @typescript-eslint/explicit-function-return-type -- it would repeat each action's signature
export function createOperator(options: ClientOptions) {
  const client = createClient(options);
  const listing = (): ReturnType<typeof readListing> => readListing(contextFor(client).engine);
  return {
    start: sessions.start.bind(null, client),
    attach: (flags: SessionFlags) => startWithHandle(client, { ...flags, endsWithProcess: true }),
    serve: serve.bind(null, client),
    serveMeanwhile: serveMeanwhile.bind(null, client),
    retarget: sessions.retarget.bind(null, client),
    startAgain: sessions.startAgain.bind(null, client),
    stop: sessions.stop.bind(null, client),
    prune: () => prune(contextFor(client)),
    provide: sessions.provide.bind(null, client),
    withdraw: sessions.withdraw.bind(null, client),

    run: connections.run.bind(null, client),
    savedRuns: savedRuns.savedRuns.bind(null, client),
    savedRunFor: savedRuns.savedRunFor.bind(null, client),
    runTogether: savedRuns.runTogether.bind(null, client),
    isolate: isolate.bind(null, client),
    connect: connections.connect.bind(null, client),
    disconnect: connections.disconnect.bind(null, client),
    hosts: connections.hosts.bind(null, client),
    runCarrier: tunnels.runCarrier.bind(null, client),
    redirectLocally: tunnels.redirectLocally.bind(null, client),

    plan: files.plan.bind(null, client),
    up: files.up.bind(null, client),
    down: files.down.bind(null, client),
    validate: files.validate.bind(null, client),

    listing,
    select: sessions.select.bind(null, client),
    status: status.status.bind(null, client),
    overview: status.overview.bind(null, client),
    details: status.details.bind(null, client),
    logs: status.logs.bind(null, client),

    control: repairs.control.bind(null, client),
    detachController: repairs.detachController.bind(null, client),
    stopController: repairs.stopController.bind(null, client),
    runKeeper: repairs.runKeeper.bind(null, client),

    trace: traces.trace.bind(null, client),
    planReplay: traces.planReplay.bind(null, client),
    capture: containers.capture.bind(null, client),
    forwardLocally: containers.forwardLocally.bind(null, client),
    variables: containers.variables.bind(null, client),
    socketsOf: containers.socketsOf.bind(null, client),
    volumes: transfers.bind(null, client),

    diagnose: () => diagnose(contextFor(client), client.invocation.env),
    buildImage: (fromHost?: boolean) =>
      (fromHost ? buildImageFromHost : buildImage)(contextFor(client)),
    /** The engine's machine, unless it is this one. */
    remoteHost: () => contextFor(client).engine.remoteHost,
  };
}

export type Operator = ReturnType<typeof createOperator>;
