import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { NotLeaderError } from "../errors.js";
import { type Base, type Header, isFatal, type Place } from "./message.js";
import type { Stream } from "./stream.js";

const RETRY_MS = 50;

/** The stream is gone, or has lost its tail, and ends at `last`. No other leader has written there. */
export class StreamLost extends Error {
  constructor(readonly last: number) {
    super("The stream has lost messages.");
  }
}

/** What a claim continues. Without `term`, it begins anew. */
export interface Footing {
  readonly history: string;
  readonly sequence: number;
  readonly term?: string;
  readonly base?: Base;
  readonly unborn?: boolean;
}

/** One leader's messages. Each is published only if the stream ends with the one before. */
export class Term implements Place {
  readonly term = randomUUID();
  readonly history: string;
  sequence: number;
  base: Base | undefined;
  /** When the last message that is known to be stored was first sent. Nobody heard it earlier. */
  sentAt = -Infinity;

  constructor(
    private readonly stream: Stream,
    private readonly footing: Footing,
    private readonly failed: (error: unknown) => void,
  ) {
    ({ history: this.history, sequence: this.sequence, base: this.base } = footing);
  }

  claim(signal: AbortSignal): Promise<void> {
    return this.publish({ type: "claim", after: this.footing.term }, undefined, signal);
  }

  /** Tries until the message is stored. It throws `NotLeaderError` where another's is in its place. */
  async publish(
    fields: Omit<Header, "history" | "term">,
    body: Buffer | undefined,
    signal: AbortSignal,
  ): Promise<void> {
    const { history, term } = this;
    const base = fields.base ?? this.base;
    const header = {
      ...fields,
      history,
      term,
      base,
      unborn: base ? undefined : this.footing.unborn,
    };
    const sentAt = performance.now();
    while (!(await this.#attempt(header, body, signal)))
      await sleep(RETRY_MS, undefined, { signal });
    this.sequence++;
    this.base = base;
    this.sentAt = sentAt;
  }

  async #attempt(header: Header, body: Buffer | undefined, signal: AbortSignal): Promise<boolean> {
    try {
      const stored = await this.stream
        .append(this.sequence, header, body, signal)
        .catch((error) => {
          signal.throwIfAborted();
          this.failed(error);
        });
      return stored || (await this.#readBack(signal));
    } catch (error) {
      signal.throwIfAborted();
      if (error instanceof StreamLost || error instanceof NotLeaderError || isFatal(error))
        throw error;
      return false;
    }
  }

  /** A refusal, or no answer, does not say whether an earlier try was stored. */
  async #readBack(signal: AbortSignal): Promise<boolean> {
    const { stream, sequence, term } = this;
    const [extent, last] = await stream.end(signal);
    if (!extent) {
      await stream.create(signal);
      throw new StreamLost(0);
    }
    const ours = !last || last.term === term || last.term === this.footing.term;
    if (extent.last === sequence && (ours || sequence === this.footing.sequence)) return false;
    if (extent.last === sequence + 1 && last?.term === term) return true;
    if (extent.last < sequence && ours) throw new StreamLost(extent.last);
    throw new NotLeaderError("Another store has taken the lead. Write through that one.");
  }
}
