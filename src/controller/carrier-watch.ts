import type { Logger } from 'pino';
import type { Context } from '../docker/context';
import { messageWithHint } from '../model/errors';
import { fullName, type Session } from '../model/session';
import { hasLink } from '../transports';
import { reviveCarrier, sessionsWithCarrier } from './carrier';
import { Retries } from './timing';

/** The keeper's watch over this user's carriers. The engine sends no event when one is started or killed. */
export class CarrierWatch {
  private linked: Session[] = [];
  private carried: Session[] = [];
  private readonly retries = new Retries();

  constructor(
    private readonly context: Context,
    private readonly log: Logger,
    private readonly env: NodeJS.ProcessEnv,
  ) {}

  get isEmpty(): boolean {
    return this.carried.length === 0;
  }

  /** Notes which sessions have carriers to watch. `all` is every session that the engine has. */
  async follow(all: Session[]): Promise<void> {
    this.linked = all.filter(hasLink);
    this.carried = await sessionsWithCarrier(this.context, this.linked);
    this.retries.keepOnly(new Set(this.linked.map(({ id }) => id)));
  }

  async reviveKilled(): Promise<void> {
    const { context, log, retries } = this;
    for (const session of this.linked.filter(({ id }) => !retries.delayFor(id, Date.now()))) {
      const about = { session: fullName(session) };
      try {
        if (await reviveCarrier(context, session, this.env)) log.info(about, 'started its carrier');
        retries.succeeded(session.id);
      } catch (error) {
        const message = messageWithHint(error);
        if (retries.failed(session.id, message, Date.now())) log.error(about, message);
      }
    }
  }
}
