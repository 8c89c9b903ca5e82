import { isObject } from "../arguments.js";
import { Lines } from "../lines.js";
import { Refusal } from "./failure.js";
import type { Answer } from "./request.js";
import { Contradiction } from "./rows.js";
import { firstItem, type Item } from "./split.js";
import type { KubeObject } from "./types.js";

export interface WatchEvent {
  readonly type: "ADDED" | "MODIFIED" | "DELETED" | "BOOKMARK";
  readonly object: KubeObject;
  /** The object's own text, where parsing may have rounded a number. */
  readonly item?: Item;
}

const TYPES = ["ADDED", "MODIFIED", "DELETED", "BOOKMARK"];

/** The events of one watch, in the batches in which they arrive. */
export class Events {
  readonly #lines = new Lines();
  /** What ends the watch, once the events before it are taken. */
  #failure: Error | undefined;

  constructor(private readonly answer: Answer) {}

  /** The batch is empty where the server was quiet for `patience`, and `undefined` at the end. */
  async next(patience: number): Promise<WatchEvent[] | undefined> {
    const events: WatchEvent[] = [];
    while (!events.length) {
      if (this.#failure) throw this.#failure;
      const chunk = await this.answer.read(this.#lines.midLine ? Infinity : patience);
      if (!chunk?.length) return chunk && events;
      for (const line of this.#lines.push(chunk)) {
        const event = parse(line);
        if (event instanceof Error) this.#failure ??= event;
        else if (!this.#failure) events.push(event);
      }
    }
    return events;
  }
}

function parse(line: string): WatchEvent | Error {
  try {
    const { type, object } = JSON.parse(line);
    if (type === "ERROR") return new Refusal(Number(object.code), object);
    const versioned =
      isObject(object.metadata) && typeof object.metadata.resourceVersion === "string";
    if (TYPES.includes(type) && versioned) return { type, object, item: exactText(line) };
  } catch {}
  // Resuming would meet the same line again.
  return new Contradiction("the watch sent a line that is not an event");
}

function exactText(line: string): Item | undefined {
  const start = /[:,[]-?\d{16}/.test(line) && /^\{"type":"\w+","object":/.exec(line);
  return start ? firstItem(line.slice(start[0].length)) : undefined;
}

/** Versions are opaque by contract and numbers in practice. Only the wait for a backlog relies on that. */
export function isBefore(version: string, other: string | undefined): boolean {
  return (
    /^\d+$/.test(version) && /^\d+$/.test(other ?? "") && BigInt(version) < BigInt(other as string)
  );
}
