// The answer that a fault gives in the container's place.
import { tryOrUndefined } from '../../model/errors';

const GRPC_UNKNOWN = 2;

/** The usual statuses, each with its reason phrase and the gRPC status that google.rpc.Code pairs it with. */
const STATUSES: Record<string, [reason: string, grpc: number]> = {
  200: ['OK', 0],
  201: ['Created', 0],
  202: ['Accepted', 0],
  204: ['No Content', 0],
  400: ['Bad Request', 3],
  401: ['Unauthorized', 16],
  403: ['Forbidden', 7],
  404: ['Not Found', 5],
  408: ['Request Timeout', 4],
  409: ['Conflict', 10],
  412: ['Precondition Failed', 9],
  429: ['Too Many Requests', 8],
  499: ['Client Closed Request', 1],
  500: ['Internal Server Error', 13],
  501: ['Not Implemented', 12],
  502: ['Bad Gateway', 14],
  503: ['Service Unavailable', 14],
  504: ['Gateway Timeout', 4],
};

export interface Answer {
  reason: string;
  grpcStatus: number;
  /** Undefined if there is no body. */
  contentType?: string;
}

export function answerOf(status: string, body: string = ''): Answer {
  const [reason, grpcStatus] = STATUSES[status] ?? ['', GRPC_UNKNOWN];
  const isJson = tryOrUndefined(() => JSON.parse(body) !== undefined);
  const contentType = isJson ? 'application/json' : 'text/plain; charset=utf-8';
  return { reason, grpcStatus, ...(body && { contentType }) };
}
