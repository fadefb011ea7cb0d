/**
 * Lets several runs begin at one moment. `open` makes a run's connection, calls `wait`, and starts its command
 * if that gives true. So no command starts unless all can, and none meets a container that another is about to replace.
 */
export async function together<T>(
  items: T[],
  open: (item: T, wait: () => Promise<boolean>) => Promise<number>,
): Promise<PromiseSettledResult<number>[]> {
  let waiting = 0;
  let decide: (mayStart: boolean) => void;
  const decided = new Promise<boolean>((resolve) => (decide = resolve));
  const wait = (): Promise<boolean> => {
    if (++waiting === items.length) decide(true);
    return decided;
  };
  return Promise.allSettled(items.map((item) => open(item, wait).finally(() => decide(false))));
}
