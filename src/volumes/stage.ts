import type { Engine } from '../docker/client';
import { untilRemoved } from '../docker/containers';
import type { Context } from '../docker/context';
import { startAttached, type Attached } from '../docker/helpers';
import { ensureImage } from '../docker/images';
import { frames, splitLines } from '../docker/streams';
import { PortsideError } from '../model/errors';
import { interruptedSwapError, STAGE, type VolumeEntry, type VolumeInfo } from './entries';
import script from './stage.sh?raw';

export function notEmptyError(volume: VolumeInfo | undefined): PortsideError {
  return new PortsideError(
    `the volume ${volume?.name ?? ''} holds data`,
    'Add --replace to replace it, or name a new volume.',
  );
}

/** Sends commands to stage.sh, and reads its replies. */
export class Stage {
  private readonly lines: AsyncGenerator<string>;

  constructor(
    private readonly engine: Engine,
    readonly helper: Attached,
    private readonly volumes: VolumeInfo[],
  ) {
    this.lines = splitLines(frames(helper.stream));
  }

  /** Reads until the script prints `word` or ends. Returns the lines before that. */
  private async readUntil(word?: string): Promise<{ said: string[]; reached: boolean }> {
    const said: string[] = [];
    for (let next; !(next = await this.lines.next()).done; said.push(next.value)) {
      if (next.value === word) return { said, reached: true };
    }
    return { said, reached: false };
  }

  private named(said: string[], word: string): number[] {
    return said
      .filter((line) => line.startsWith(`${word} `))
      .map((line) => Number(line.slice(word.length)));
  }

  /** Waits until the script is ready, and returns the indexes of the volumes that hold data. */
  async open(): Promise<number[]> {
    const { said, reached } = await this.readUntil('ready');
    if (reached) return this.named(said, 'data');
    const [interrupted] = this.named(said, 'interrupted');
    if (interrupted === undefined) {
      throw new PortsideError(`cannot prepare the volume: ${said[0] ?? 'no reason given'}`);
    }
    throw interruptedSwapError(this.volumes[interrupted]);
  }

  /** Has the script set an entry's modification time, since the engine unpacks no time before 1970. */
  setTime({ volume, header: { name, mtime } }: VolumeEntry): void {
    const escaped = name.replace(
      /[^\w./]/g,
      (byte) => `\\${byte.charCodeAt(0).toString(8).padStart(3, '0')}`,
    );
    this.helper.stream.write(
      `\ntime ${Math.floor(mtime)} /volumes/${volume}/${STAGE}/new/${escaped}\n`,
    );
  }

  async commit(indexes: number[], replace: boolean): Promise<void> {
    this.helper.stream.write(`\ncommit ${replace ? 'yes' : 'no'} ${indexes.join(' ')}\n`);
    const { said, reached } = await this.readUntil('committed');
    if (reached) return;
    const [filled] = this.named(said, 'data');
    if (filled !== undefined) throw notEmptyError(this.volumes[filled]);
    if (!said.includes('kept')) throw interruptedSwapError(this.volumes[indexes[0] ?? 0]);
    throw new PortsideError(
      `cannot swap the new data in: ${said[0] ?? 'no reason given'}`,
      'The old data was put back.',
    );
  }

  /**
   * Waits for the script to end by itself, since it may still be swapping the data if only our connection
   * was lost.
   */
  async close(): Promise<void> {
    this.helper.stream.write('\nquit\n');
    await this.readUntil().catch(() => undefined);
    this.helper.stream.destroy();
    await untilRemoved(this.engine, this.helper.id);
  }
}

export async function startStage(context: Context, volumes: VolumeInfo[]): Promise<Stage> {
  const helper = await startAttached(context.engine, {
    image: await ensureImage(context),
    place: { type: 'none' },
    script,
    args: [STAGE],
    mounts: volumes.map(({ name }, index) => ({ volume: name, path: `/volumes/${index}` })),
    capabilities: ['CHOWN', 'DAC_OVERRIDE', 'FOWNER', 'FSETID'],
    // Uploads go to /, since the engine refuses a symbolic link that points above the upload's folder.
    writableRoot: true,
  });
  return new Stage(context.engine, helper, volumes);
}
