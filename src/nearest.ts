const MOST_EDITS = 2;

/** The name that a mistyped one most likely stands for, if any is close. */
export function nearest(mistyped: string, names: Iterable<string>): string | undefined {
  let best: string | undefined;
  let least = MOST_EDITS + 1;
  for (const name of names) {
    if (Math.abs(name.length - mistyped.length) >= least) continue;
    const edits = distance(mistyped.toLowerCase(), name.toLowerCase());
    if (edits < least) [best, least] = [name, edits];
  }
  return best;
}

/** The fewest edits, of one character each, that turn one text into the other. */
function distance(a: string, b: string): number {
  let above = Array.from({ length: b.length + 1 }, (_, at) => at);
  for (let i = 0; i < a.length; i++) {
    const row = [i + 1];
    for (let j = 0; j < b.length; j++) {
      const [diagonal = 0, up = 0] = above.slice(j, j + 2);
      row.push(Math.min(diagonal + Number(a[i] !== b[j]), up + 1, (row[j] ?? 0) + 1));
    }
    above = row;
  }
  return above[b.length] ?? 0;
}
