import { Option } from 'commander';
import type { Kind } from '../kinds/kind';
import { RELAYS } from '../relays';
import { namesOf } from '../util/collections';
import { collect, type Cli } from './command';

export function addFilterOptions(command: Cli, areHidden: boolean = false): Cli {
  const options = [
    new Option('--header <name: value>', 'take only HTTP requests with this header (repeatable)'),
    new Option('--path <prefix>', 'take only HTTP requests below this path (repeatable)'),
  ];
  for (const option of options) command.addOption(option.argParser(collect).hideHelp(areHidden));
  return command;
}

export function addOwnOptions(command: Cli, { options = {} }: Kind): void {
  for (const [key, { value, help, isList }] of Object.entries(options)) {
    const flags = value ? `--${key} <${value}>` : `--${key}`;
    if (isList) command.option(flags, `${help} (repeatable)`, collect);
    else command.option(flags, help);
  }
}

/** The flags that say what a session of this kind does. */
export function addSessionOptions(command: Cli, kind: Kind): Cli {
  const { usage, listens, sendsTo } = kind;
  addOwnOptions(command, kind);
  if (sendsTo === 'nowhere') {
    return addFilterOptions(command)
      .option('--ports-file <file>', 'read ports from a file, one a line')
      .imageOption()
      .keeperOption();
  }
  if (listens !== 'host') command.option('--to <dest>', 'where the traffic goes (default: host)');
  else if (sendsTo === 'to') command.requiredOption('--to <dest>', 'where the traffic goes');
  if (listens === 'target') {
    command.option('--cut', 'move open connections too, at their next request');
  }
  if (listens !== 'host') {
    // An alias hides these options in its help, but parses them so that it can say why it refuses
    // them.
    addFilterOptions(command, listens === 'network');
  }
  if (usage.network) command.option('--network <network>', usage.network);
  command
    .option('--ports-file <file>', 'read ports from a file, one a line')
    .option('--allow <cidr>', 'let only these addresses connect (repeatable)', collect)
    .option('--capture', 'record both directions in the log')
    .option(`--relay <${namesOf(RELAYS).join('|')}>`, 'what carries the traffic')
    .option('--socat-opts <options>', 'extra socat address options', collect)
    .imageOption()
    .keeperOption()
    .optionsGroup('TLS where it listens:')
    .option('--tls', 'listen with TLS, self-signed by default')
    .option('--tls-cert <file>', 'the certificate to listen with')
    .option('--tls-key <file>', 'its key')
    .option('--tls-ca <file>', 'demand a client certificate from this authority');
  if (sendsTo === 'log') return command;
  return command
    .optionsGroup('Toward the destination:')
    .option('--route <direct|hop>', 'reach a container by name, or from within')
    .option('--to-proto <protocol>', 'tcp, udp, tcp4, tcp6, udp4 or udp6')
    .option('--to-tls', 'speak TLS, and verify the chain and the name')
    .option('--to-ca <file>', 'trust only this authority')
    .option('--to-cert <file>', 'the client certificate to show')
    .option('--to-key <file>', 'its key')
    .option('--to-name <name>', 'the name to expect in its certificate')
    .option('--to-insecure', 'do not verify its certificate');
}
