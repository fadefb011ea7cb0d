// A call as it leaves the trace, with no password in it.
import type { Bodies, Body } from '../capture/http/bodies';
import { harEntry } from '../capture/http/har';
import { UNKNOWN_HEADER } from '../capture/http/http2/headers';
import { asText, type Message } from '../capture/http/message';
import type { CallInfo, MessageInfo } from '../model/api';
import { isSecretHeader } from '../model/headers';
import { durationOf, serverOf, type EndedCall } from './call';

const MAX_SUMMARY_LENGTH = 500;
const MAX_SHOWN_BODY = { text: 64 * 1024, hex: 256 };
const NO_BODY: Body = { data: Buffer.alloc(0), isCut: false };

export interface Detail {
  /** Add the headers of HTTP. */
  headers: boolean;
  /** Add parameters and bodies too. */
  full: boolean;
  /** Make a HAR entry of each HTTP call, which keeps its passwords. */
  har: boolean;
}

export interface Report {
  call: CallInfo;
  harEntry?: object;
}

function summaryOf({ request, outcome, way }: EndedCall): string {
  const line = request.text.replace(/\s+/g, ' ').trim();
  const text = line.length > MAX_SUMMARY_LENGTH ? `${line.slice(0, MAX_SUMMARY_LENGTH)}…` : line;
  // The name of an outside host stands in `to` already.
  const name = request.protocol === 'tls' && !way.to.isAddress ? request.host : undefined;
  return [text, name, outcome.status].filter(Boolean).join(' ');
}

function bodyText({ data, isCut, isEncoded }: Body): string {
  const text = data.toString('utf8', 0, MAX_SHOWN_BODY.text);
  // A cut may fall within the last character.
  const isText = !isEncoded && !/[\0\uFFFD]/.test(text.slice(0, -1));
  const isShort = data.length <= MAX_SHOWN_BODY[isText ? 'text' : 'hex'];
  const shown = isText ? text : `0x${data.toString('hex', 0, MAX_SHOWN_BODY.hex)}`;
  return shown + (isShort && !isCut ? '' : '…');
}

function headerValue(name: string, value: string, isFull: boolean): string {
  if (name === UNKNOWN_HEADER || isSecretHeader(name)) return '***';
  // A query holds parameters, wherever it stands.
  const hasQuery = /^(?::path|referer|location)$/i.test(name) && value.includes('?');
  return asText(hasQuery && !isFull ? `${value.slice(0, value.indexOf('?'))}?…` : value);
}

function messageInfo({ headers }: Message, body: Body, isFull: boolean): MessageInfo {
  const pairs: MessageInfo['headers'] = [];
  for (let at = 0; at < headers.length; at += 2) {
    const name = headers[at] ?? '';
    pairs.push([asText(name), headerValue(name, headers[at + 1] ?? '', isFull)]);
  }
  return { headers: pairs, body: isFull && body.data.length > 0 ? bodyText(body) : undefined };
}

function infoOf(call: EndedCall): CallInfo {
  const { id, parent, way, request, outcome, startTime } = call;
  const { protocol } = request;
  const info: CallInfo = {
    id,
    parent: parent?.id ?? null,
    time: new Date(startTime).toISOString(),
    from: way.from.name,
    to: serverOf(call),
    protocol,
    summary: summaryOf(call),
    error: outcome.error ?? null,
    durationMs: Math.round(1000 * durationOf(call)) / 1000,
  };
  const isSql = protocol === 'postgres' || protocol === 'mysql';
  if (isSql && !request.isPartlyUnknown) info.statement = request.text;
  if (outcome.rows !== undefined) info.rows = outcome.rows;
  if (call.faults) info.faults = call.faults;
  if (outcome.note) info.note = outcome.note;
  if (request.parameters?.length) info.parameters = request.parameters;
  return info;
}

function takeBody(bodies: Bodies | undefined, message: Message | undefined): Promise<Body> | Body {
  return bodies && message ? bodies.take(message) : NO_BODY;
}

export async function toReports(calls: EndedCall[], detail: Detail): Promise<Report[]> {
  const reports: Report[] = [];
  for (const ended of calls) {
    const call = infoOf(ended);
    const report: Report = { call };
    reports.push(report);
    const { http } = ended.request;
    if (!http || !(detail.headers || detail.har)) continue;
    const { exchange, bodies } = http;
    // An answer that is unknown may be another request's.
    const response = call.note === 'answer unknown' ? undefined : exchange.response;
    const sent = await takeBody(bodies, exchange.request);
    const received = await takeBody(bodies, response);
    if (detail.headers) {
      call.request = messageInfo(exchange.request, sent, detail.full);
      if (response) call.response = messageInfo(response, received, detail.full);
    }
    if (!detail.har) continue;
    const named = { ...exchange, response, client: call.from, server: call.to };
    report.harEntry = { ...harEntry(named, sent, received), _id: call.id, _parent: call.parent };
  }
  return reports;
}
