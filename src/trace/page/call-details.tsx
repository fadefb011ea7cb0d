import { Fragment, type JSX } from 'preact';
import type { CallInfo, MessageInfo } from '../../model/api';
import { formatFaults, formatMs, formatRows } from '../../model/call-tree';
import { clockTime, visible } from './text';

function Pairs({ pairs }: { pairs: [string, string][] }): JSX.Element {
  return (
    <dl>
      {pairs.map(([name, value], at) => (
        <Fragment key={at}>
          <dt>{visible(name)}</dt>
          <dd>{visible(value)}</dd>
        </Fragment>
      ))}
    </dl>
  );
}

function Message({ title, message }: { title: string; message?: MessageInfo }): JSX.Element | null {
  if (!message) return null;
  return (
    <>
      <h3>{title}</h3>
      <Pairs pairs={message.headers} />
      {message.body && <pre>{visible(message.body)}</pre>}
    </>
  );
}

export function CallDetails({ call, isFull }: { call: CallInfo; isFull: boolean }): JSX.Element {
  const { from, to, protocol, time, durationMs, statement, summary, error, note, parameters } =
    call;
  const facts = [
    `${from} › ${to}`,
    protocol,
    clockTime(time),
    formatMs(durationMs),
    formatRows([call]),
    visible(formatFaults(call)),
    note,
  ];
  return (
    <div class="details">
      <p class="quiet">{facts.filter(Boolean).join(' · ')}</p>
      <pre>{visible(statement ?? summary)}</pre>
      {error !== null && <pre class="failed">{visible(error)}</pre>}
      {parameters && <h3>Parameters</h3>}
      {parameters && <Pairs pairs={parameters.map((value, at) => [String(at + 1), value])} />}
      <Message title="Request" message={call.request} />
      <Message title="Response" message={call.response} />
      {!isFull && protocol !== 'tls' && protocol !== 'tcp' && (
        <p class="quiet">
          To see parameters and bodies, trace with <code>--full</code>.
        </p>
      )}
    </div>
  );
}
