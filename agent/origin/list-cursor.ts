import { badReply } from './failure.ts';

/** Real runs of empty pages come from deleted keys. This many would stand for a million of them. */
const MAX_EMPTY_PAGES = 1_000;

/** The bucket's token, with enough history to notice a listing that would never end. Callers hold it as a string. */
export interface ListCursor {
  readonly token: string | undefined;
  readonly pages: number;
  readonly emptyPages: number;
  /** An earlier token, renewed at each power of two, which any cycle comes back to (Brent's method). */
  readonly landmark: string | undefined;
}

export function readCursor(text: string | undefined): ListCursor {
  return text ? JSON.parse(text) : { token: undefined, pages: 0, emptyPages: 0, landmark: undefined };
}

export function advanceCursor(cursor: ListCursor, token: string, pageWasEmpty: boolean): string {
  if (token === cursor.token || token === cursor.landmark) throw badReply('the listing repeats a page');
  const emptyPages = pageWasEmpty ? cursor.emptyPages + 1 : 0;
  if (emptyPages > MAX_EMPTY_PAGES) throw badReply(`the listing has over ${MAX_EMPTY_PAGES} empty pages in a row`);
  const pages = cursor.pages + 1;
  const landmark = Number.isInteger(Math.log2(pages)) ? token : cursor.landmark;
  return JSON.stringify({ token, pages, emptyPages, landmark } satisfies ListCursor);
}
