import { KINDS, takesTarget } from '../kinds';
import { messageWithHint } from '../model/errors';
import type { Container, Labels } from '../model/inventory';
import { LABEL_PREFIX, ownSessionLabels } from '../model/labels';
import { checkSessionName, parseDestination, toSessionName } from '../model/names';
import { declare, TLS_FILES, type Declaration, type Spec } from '../model/spec';
import { quote, suggestion } from '../util/text';
import { checkSpec } from './check';
import { LABEL_KINDS, type LabelPolicy } from './label-policy';

const SHORT_LABELS = LABEL_KINDS.map((kind) => LABEL_PREFIX + kind);
/**
 * Keys that a label may not set, since they would reach the host's files, other code or other
 * networks.
 */
const FORBIDDEN_KEYS = [
  ...TLS_FILES,
  ...KINDS.flatMap(({ options = {} }) => Object.entries(options)).flatMap(([key, option]) =>
    option.readsStateFolder ? key : [],
  ),
  'ports_file',
  'image',
  'network',
];

export interface LabelledSessions {
  declarations: Declaration[];
  problems: string[];
}

interface Draft {
  label: string;
  input: Map<string, string>;
}

function notInLabels(kind: string): string {
  const listens = KINDS.find(({ name }) => name === kind)?.listens;
  const instead =
    listens === 'host'
      ? ''
      : `. To send this container's callers elsewhere, use ${LABEL_PREFIX}redirect=PORT:PORT`;
  return `a label can ${LABEL_KINDS.join(' or ')} its own container; ${kind} belongs in a file${instead}`;
}

function collectDrafts(
  labels: [string, string][],
  containerName: string,
  problems: string[],
): Map<string, Draft> {
  const drafts = new Map<string, Draft>();
  for (const [label, value] of labels) {
    const word = label.slice(LABEL_PREFIX.length);
    const [, name, key = ''] = /^sessions\.(.+)\.([^.]+)$/s.exec(word) ?? [];
    if (name) {
      const draft = drafts.get(name) ?? {
        label: `${LABEL_PREFIX}sessions.${name}`,
        input: new Map<string, string>(),
      };
      draft.input.set(key, value);
      drafts.set(name, draft);
    } else if (LABEL_KINDS.includes(word)) {
      const input = new Map(Object.entries({ kind: word, ports: value }));
      drafts.set(toSessionName(containerName, `-${word}`), { label, input });
    } else if (KINDS.some((kind) => kind.name === word)) {
      problems.push(`${label}: ${notInLabels(word)}`);
    } else {
      const likely =
        suggestion(label, SHORT_LABELS) ??
        `Write ${SHORT_LABELS.join(', ')} or portside.sessions.NAME.KEY.`;
      problems.push(`unknown label ${quote(label)}. ${likely}`);
    }
  }
  return drafts;
}

function overreach({ kind, target, to }: Spec, self: string): string | undefined {
  if (!LABEL_KINDS.includes(kind)) return notInLabels(kind);
  const destination = to ? parseDestination(to) : undefined;
  const namesOther = destination && 'name' in destination && to !== self;
  return target !== self || namesOther ? 'a label acts only on its own container' : undefined;
}

function readDraft(
  name: string,
  { input }: Draft,
  container: Container,
  policy?: LabelPolicy,
): Declaration | string[] {
  try {
    checkSessionName(name);
  } catch (error) {
    return [messageWithHint(error)];
  }
  const forbidden = FORBIDDEN_KEYS.filter((key) => input.has(key));
  if (forbidden.length > 0) return forbidden.map((key) => `${key} is not allowed in a label`);

  const self = `container/${container.name}`;
  const service = container.labels['com.docker.compose.service'] ?? container.name;
  const ownNames = [container.name, self, service, `service/${service}`];
  const values = Object.fromEntries(input);
  for (const key of ['target', 'to']) {
    if (ownNames.includes(values[key]?.trim() ?? '')) values[key] = self;
  }
  const kind = KINDS.find((each) => each.name === values.kind?.trim().toLowerCase());
  const { spec, problems } = checkSpec({
    ...((!kind || takesTarget(kind)) && { target: self }),
    ...values,
  });
  if (!spec) return problems.map(({ message }) => message);
  const reason = overreach(spec, self) ?? policy?.(spec);
  return reason ? [reason] : declare({ source: 'label', set: container.name, name }, spec);
}

export function readLabels(
  container: Container,
  inherited: Labels,
  policy?: LabelPolicy,
): LabelledSessions {
  const own = ownSessionLabels(container, inherited);
  const problems: string[] = [];
  const declarations = [...collectDrafts(own, container.name, problems)].flatMap(
    ([name, draft]) => {
      const result = readDraft(name, draft, container, policy);
      if (!Array.isArray(result)) return [result];
      problems.push(...result.map((message) => `${draft.label}: ${message}`));
      return [];
    },
  );
  return { declarations, problems };
}
