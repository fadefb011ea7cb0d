/** How the layers below the CLI tell the user things, without printing. */
export interface Progress {
  /** What is being done now; the next step replaces it. */
  step(text: string): void;
  /** A line of output from a long job, such as a build. */
  detail(text: string): void;
  /** Something that the user should read. */
  note(text: string): void;
}
