// Raw SQL can store JSON that parsing would alter, such as 2.0 or 1e999. A follower gets the stored text.
const TOKENS = /\\.|["[\]{},]/g;

/** The documents among the cells of one batch of journal entries. */
export class Documents {
  /** Each cell's text, where writing the parsed cells again would not give it. */
  #texts: string[] | undefined;

  readonly parse = (text: string): unknown[] => {
    const cells = JSON.parse(text);
    this.#texts = JSON.stringify(cells) === text ? undefined : membersOf(text);
    return cells;
  };

  /** The cell must be `[document]`. */
  textAt(cells: readonly unknown[], at: number): string | null {
    const text = this.#texts?.[at]?.slice(1, -1) ?? JSON.stringify((cells[at] as [unknown])[0]);
    return text === "null" ? null : text;
  }
}

function membersOf(array: string): string[] {
  const members: string[] = [];
  let [depth, start, inString] = [0, 1, false];
  for (const { 0: token, index } of array.matchAll(TOKENS)) {
    if (token === '"') inString = !inString;
    if (inString) continue;
    if (token === "[" || token === "{") depth++;
    if (token === "]" || token === "}") depth--;
    if (depth > 1 || (depth === 1 && token !== ",")) continue;
    members.push(array.slice(start, index));
    start = index + 1;
  }
  return members;
}
