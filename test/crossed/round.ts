// A round: actions and events in turns, each drawn from a shuffled deck, with the rules checked after every step.
//
//   CROSSED_STEPS       the steps of both systems together. By default a round goes through each deck once.
//   CROSSED_SEED        picks the sequence.
//   CROSSED_WITHOUT     names actions and events to leave out, with commas between.
//   CROSSED_KEEP_GOING  goes on after a broken rule where it can, and fails at the end.
//   CROSSED_VERBOSE     prints each step as it begins.
import { ownEngineTest } from '../support/engine';
import { ACTIONS } from './actions';
import { EVENTS } from './events';
import { Journal, RULES, Stuck } from './journal';
import type { System } from './machine';
import { describeFailure } from './report';
import { checkAfterwards, inventory, settle } from './rules';
import { setScene, type Scene } from './scene';

const { CROSSED_STEPS, CROSSED_SEED = '1', CROSSED_WITHOUT = '', CROSSED_KEEP_GOING } = process.env;
const STEPS = CROSSED_STEPS ? Math.ceil(Number(CROSSED_STEPS) / 2) : undefined;
const isWanted = (name: string) => !CROSSED_WITHOUT.split(',').includes(name);

/** Gives every card once before it gives any again. */
class Deck {
  private left: string[] = [];
  private readonly unplayed: Set<string>;

  constructor(
    private readonly cards: string[],
    private readonly pick: Scene['pick'],
  ) {
    this.unplayed = new Set(cards);
  }

  get isThrough() {
    return this.unplayed.size === 0;
  }

  /** Draws at random, or one of `wanted` out of turn. */
  draw(wanted = this.cards) {
    if (this.left.length === 0) this.left = this.cards;
    const due = this.left.filter((card) => wanted.includes(card));
    const card = this.pick(due.length > 0 ? due : wanted);
    this.left = this.left.filter((each) => each !== card);
    this.unplayed.delete(card);
    return card;
  }
}

async function play(scene: Scene) {
  const { journal, uses, held, pick } = scene;
  const actions = new Deck(Object.keys(ACTIONS).filter(isWanted), pick);
  const canHappen = (name: string) =>
    isWanted(name) && (EVENTS[name]!.needs?.some(isWanted) ?? true);
  const events = new Deck(Object.keys(EVENTS).filter(canHappen), pick);
  let steps = 0;

  async function step(name: string, perform: () => Promise<unknown>) {
    if (journal.faults.length > 0 && !CROSSED_KEEP_GOING) return;
    await held.holdEveryPath();
    const underWay = [...uses.values()].map(({ action }) => action).join(', ');
    journal.note(`step ${++steps}: ${name}, during ${underWay || 'nothing'}`);
    journal.count(`steps: ${name}`);
    await perform();
    await settle(scene);
  }

  /** An action that is under way already is ended instead, so that the uses come and go. */
  async function act(action: string) {
    const { slot, begin } = ACTIONS[action]!;
    if (uses.get(slot)?.action === action) return step(`end of ${action}`, () => scene.end(slot));
    await step(action, async () => {
      await scene.end(slot);
      uses.set(slot, Object.assign(await begin(scene), { action }));
    });
  }

  async function inflict(event: string) {
    const { needs, happen } = EVENTS[event]!;
    const fitting = () => [...uses].filter(([, { action }]) => needs?.includes(action!));
    if (needs && fitting().length === 0) await act(actions.draw(needs.filter(isWanted)));
    await step(event, () => {
      const [slot, use] = pick(fitting()) ?? [];
      return happen(scene, use!, slot!);
    });
  }

  const isOver = () =>
    (journal.faults.length > 0 && !CROSSED_KEEP_GOING) ||
    (STEPS ? steps >= STEPS : actions.isThrough && events.isThrough);
  // A few uses come first, so that the earliest events have something to cross.
  for (let count = 0; count < 2; count++) await act(actions.draw());
  while (!isOver()) {
    if (STEPS || !actions.isThrough) await act(actions.draw());
    if (!isOver() && (STEPS || !events.isThrough)) await inflict(events.draw());
  }
}

/** `offset` gives each system a sequence of its own. */
export function crossedTest(where: string, makeSystem: () => Promise<System>, offset: number) {
  const title = `on ${where}, commands and events cross, and no rule breaks (seed ${CROSSED_SEED})`;
  const body = async () => {
    const journal = new Journal();
    const scene = await setScene(await makeSystem(), Number(CROSSED_SEED) * 2 + offset, journal);
    try {
      await settle(scene);
      const before = await inventory(scene);
      await play(scene);
      if (journal.faults.length === 0 || CROSSED_KEEP_GOING) {
        journal.note('afterwards');
        await checkAfterwards(scene, before);
      }
    } catch (error) {
      if (error instanceof Stuck) journal.broke(error.rule, error.message);
      else journal.faults.push(`The test itself failed: ${(error as Error).stack}`);
    }
    scene.changes.check();
    console.log(`Exercised ${title}:\n${journal.summary}`);
    scene.held.stop();
    const failure = journal.faults.length > 0 && (await describeFailure(scene, CROSSED_SEED));
    // This ends the commands, which would otherwise outlast a killed `run` and hold up the clean-up.
    scene.hub.close();
    // vitest shows an error only after the last file, which may be half an hour away.
    if (failure && STEPS) console.error(failure);
    if (failure) throw new Error(failure);
    const needs = {
      [RULES.captures]: ['capture', 'trace'],
      [RULES.faults]: ['slow-fault', 'status-fault'],
    };
    const idle = journal.idleRules.filter((rule) => needs[rule]?.some(isWanted) ?? true);
    if (idle.length > 0) throw new Error(`These rules had nothing to check: ${idle.join('; ')}`);
  };
  ownEngineTest(title, body, 900_000 + (STEPS ?? 0) * 30_000);
}
