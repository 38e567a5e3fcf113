import type { ListedObject, ListPage } from '../origin/origin.ts';
import { compareKeys } from './names.ts';

/** An object, or the prefix of a subdirectory with its `/`. */
export type Child = ListedObject | string;

function keyOf(child: Child): string {
  return typeof child === 'string' ? child : child.key;
}

/** Whether `file/` sorts after `key`, given that `file` sorts before it. */
function mayYetBeShadowed(file: string, key: string): boolean {
  return key.startsWith(file) && key.charAt(file.length) < '/';
}

/**
 * Turns pages into children, leaving out each file that has a directory of the same name. `a/` comes after `a-b` and
 * `a.c`, any number of pages after `a`, so a file is held back until the listing has passed that point. Each held
 * key is a prefix of the next, which keeps them few. The order that results does not depend on where pages end.
 */
export class ShadowFilter {
  readonly #held: ListedObject[] = [];
  #lastKey: string | undefined;

  accept(page: ListPage): Child[] {
    const children: Child[] = [];
    const sorted = [...page.objects, ...page.prefixes].sort((a, b) => compareKeys(keyOf(a), keyOf(b)));
    for (const child of sorted) {
      const key = keyOf(child);
      // Some stores repeat the prefix on which the previous page ended.
      if (key === this.#lastKey) continue;
      this.#lastKey = key;
      for (let top = this.#held.at(-1); top !== undefined; top = this.#held.at(-1)) {
        const isShadowed = key.charAt(top.key.length) === '/' && key.startsWith(top.key);
        if (!isShadowed && mayYetBeShadowed(top.key, key)) break;
        this.#held.pop();
        if (!isShadowed) children.push(top);
      }
      if (typeof child === 'string') children.push(child);
      else this.#held.push(child);
    }
    if (page.nextToken === undefined) children.push(...this.#held.splice(0).reverse());
    return children;
  }
}
