import type { Bodies } from '../../capture/http/bodies';
import type { Exchange } from '../../capture/http/message';

/** An HTTP exchange as it was sent, with its passwords. Its bodies are decoded only if they are asked for. */
export interface HttpRecord {
  exchange: Exchange;
  bodies?: Bodies;
}
