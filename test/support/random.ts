/** A function that picks one of some items, in a sequence that the seed decides. */
export function seededPicker(seed: number) {
  let state = seed;
  return <T>(items: T[]) => items[(state = (state * 48271) % 2147483647) % items.length]!;
}
