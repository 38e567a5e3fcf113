export function covers(prefixes: readonly string[], key: string): boolean {
  return prefixes.some((prefix) => key.startsWith(prefix));
}

/** The same keys, with no prefix that lies within another. */
export function outermost(prefixes: readonly string[]): string[] {
  const distinct = [...new Set(prefixes)];
  return distinct.filter((prefix) => !distinct.some((other) => other !== prefix && prefix.startsWith(other)));
}

/** The keys that both lists cover. */
export function shared(ours: readonly string[], theirs: readonly string[]): string[] {
  return outermost([
    ...ours.filter((prefix) => covers(theirs, prefix)),
    ...theirs.filter((prefix) => covers(ours, prefix)),
  ]);
}
