// Cuts an answer into its objects as the bytes arrive, so that only one is ever held whole.
import { ModelwatchError } from "../errors.js";

const [QUOTE, BACKSLASH, OPEN_LIST] = [0x22, 0x5c, 0x5b];
/** With this bit set, brackets are braces. */
const [BRACE_BIT, OPEN, CLOSE] = [0x20, 0x7b, 0x7d];

/** An item's JSON, and how deeply it is nested. */
export interface Item {
  readonly text: string;
  readonly depth: number;
  /** The text with a null for each of its bulky parts, which no column of `resource()` is taken from. */
  outline(): string;
}

/** A list or an object within an item: the places of its first and last byte, and its depth. */
interface Part {
  readonly from: number;
  to: number;
  readonly depth: number;
}

/** Depths count from the answer itself, which is at 1. */
const ITEM = 3;
/** The text before a bulky part, by its depth. */
const BULKY: Readonly<Record<number, readonly string[]>> = {
  [ITEM + 1]: [',"spec":', ',"status":'],
  [ITEM + 2]: [',"managedFields":'],
};

function outline(item: Buffer, parts: readonly Part[]): string {
  let [text, at] = ["", 0];
  for (const { from, to, depth } of parts) {
    const follows = (key: string): boolean =>
      item.toString("latin1", from - key.length, from) === key;
    if (from < at || !BULKY[depth]?.some(follows)) continue;
    text += `${item.toString("utf8", at, from)}null`;
    at = to + 1;
  }
  return text + item.toString("utf8", at);
}

/** The object that a text begins with. */
export function firstItem(text: string): Item | undefined {
  return new Items().push(Buffer.from(`{"items":[${text}`))[0];
}

/** The members of a list's `items`, and the rest of it. */
export class Items {
  readonly #envelope: Buffer[] = [];
  /** The start of the item that the last chunk ended in. */
  readonly #item: Buffer[] = [];
  /** Its parts, down to the members of its members. */
  #parts: Part[] = [];
  /** Its start, from the start of the chunk. */
  #start = 0;
  #inItems = false;
  #inString = false;
  /** 1 where the last chunk ended in a backslash. */
  #skip = 0;
  #depth = 0;
  #deepest = 0;

  push(chunk: Buffer): Item[] {
    const items: Item[] = [];
    let from = 0;
    for (
      let at = this.#next(chunk, this.#skip);
      at < chunk.length;
      at = this.#next(chunk, at + 1)
    ) {
      const opens = ((chunk[at] as number) | BRACE_BIT) === OPEN;
      if (!this.#inItems) {
        if (chunk[at] !== OPEN_LIST || this.#depth !== 2) continue;
        this.#envelope.push(Buffer.from(chunk.subarray(from, at + 1)));
        this.#inItems = /"items"\s*:\s*\[$/.test(Buffer.concat(this.#envelope).toString());
        from = at + 1;
      } else if (opens) {
        [from, this.#start, this.#deepest, this.#parts] = [at, at, ITEM, []];
      } else if (this.#depth === 2) {
        const last = chunk.subarray(from, at + 1);
        const whole = this.#item.length ? Buffer.concat([...this.#item.splice(0), last]) : last;
        const parts = this.#parts;
        items.push({
          text: whole.toString(),
          depth: this.#deepest - 2,
          outline: () => outline(whole, parts),
        });
      } else {
        [from, this.#inItems] = [at, false];
      }
    }
    if (!this.#inItems) this.#envelope.push(Buffer.from(chunk.subarray(from)));
    else if (this.#depth > 2) this.#item.push(chunk.subarray(from));
    this.#start -= chunk.length;
    return items;
  }

  /** The list's metadata, once all of it has come. Anything else must not pass for an empty list. */
  end(): { readonly resourceVersion: string; readonly continue?: string } {
    try {
      const { metadata, items } = JSON.parse(Buffer.concat(this.#envelope).toString());
      if (items !== undefined && typeof metadata.resourceVersion === "string") return metadata;
    } catch {}
    throw new ModelwatchError("the answer is not a whole list with a resourceVersion");
  }

  /** The place of the next bracket or brace that opens or closes an item, or anything around one. */
  #next(chunk: Buffer, start: number): number {
    const { length } = chunk;
    let depth = this.#depth;
    let inString = this.#inString;
    let at = start;
    for (; at < length; at++) {
      let byte = chunk[at] as number;
      if (inString) {
        while (byte !== QUOTE) {
          at += byte === BACKSLASH ? 2 : 1;
          if (at >= length) break;
          byte = chunk[at] as number;
        }
        if (at >= length) break;
        inString = false;
      } else if (byte === QUOTE) {
        inString = true;
      } else if ((byte | BRACE_BIT) === OPEN) {
        if (++depth <= ITEM) break;
        if (depth > this.#deepest) this.#deepest = depth;
        if (depth <= ITEM + 2) this.#parts.push({ from: at - this.#start, to: 0, depth });
      } else if ((byte | BRACE_BIT) === CLOSE) {
        if (--depth < ITEM) break;
        if (depth < ITEM + 2) this.#endPart(depth + 1, at);
      }
    }
    this.#depth = depth;
    this.#inString = inString;
    this.#skip = Math.max(0, at - length);
    return at;
  }

  #endPart(depth: number, at: number): void {
    (this.#parts.findLast((part) => part.depth === depth) as Part).to = at - this.#start;
  }
}
