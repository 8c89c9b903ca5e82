// Cuts an answer into its objects as the bytes arrive, so that only one is ever held whole.
import { ModelwatchError } from "../errors.js";

const [QUOTE, BACKSLASH, OPEN_LIST] = [0x22, 0x5c, 0x5b];
/** With this bit set, brackets are braces. */
const [BRACE_BIT, OPEN, CLOSE] = [0x20, 0x7b, 0x7d];

/** An item's JSON, and how deeply it is nested. */
export interface Item {
  readonly text: string;
  readonly depth: number;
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
        [from, this.#deepest] = [at, 3];
      } else if (this.#depth === 2) {
        const last = chunk.subarray(from, at + 1);
        const whole = this.#item.length ? Buffer.concat([...this.#item.splice(0), last]) : last;
        items.push({ text: whole.toString(), depth: this.#deepest - 2 });
      } else {
        [from, this.#inItems] = [at, false];
      }
    }
    if (!this.#inItems) this.#envelope.push(Buffer.from(chunk.subarray(from)));
    else if (this.#depth > 2) this.#item.push(chunk.subarray(from));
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
      const byte = chunk[at] as number;
      if (byte === QUOTE) inString = !inString;
      else if (inString) at += byte === BACKSLASH ? 1 : 0;
      else if ((byte | BRACE_BIT) === OPEN) {
        if (++depth <= 3) break;
        if (depth > this.#deepest) this.#deepest = depth;
      } else if ((byte | BRACE_BIT) === CLOSE && --depth <= 2) break;
    }
    this.#depth = depth;
    this.#inString = inString;
    this.#skip = Math.max(0, at - length);
    return at;
  }
}
