export { pageDocument, toLine } from './document';
export type { PageState } from './messages';
export { PageServer } from './server';
