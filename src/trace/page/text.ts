/** Makes control and direction characters visible, so that traffic cannot reorder the text around it. */
export function visible(text: string): string {
  return text.replace(
    /(?![\n\t\r])[\p{Cc}\p{Bidi_Control}]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

export function counted(amount: number, noun: string): string {
  return `${amount.toLocaleString('en')} ${noun}${amount === 1 ? '' : 's'}`;
}

const CLOCK = new Intl.DateTimeFormat(undefined, { timeStyle: 'medium', hourCycle: 'h23' });

export function clockTime(time: string): string {
  return CLOCK.format(new Date(time));
}
