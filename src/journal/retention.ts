import type { Session } from "../pool/session.js";
import { floor } from "./log.js";
import type { JournalOptions } from "./types.js";

/** Beyond what a commit itself adds, the most entries that it removes, so that none stalls long. */
const CATCH_UP = 10_000;

/** Trims the journal inside the store's own commits. */
export class Retention {
  readonly #interval: number;
  #trimmedAt = 0;

  constructor(private readonly options: Required<JournalOptions>) {
    this.#interval = Math.min(1000, options.keep / 8, options.max / 8);
  }

  /** `needed` gives the lowest position that a live watch has yet to go on from. */
  trim(session: Session, head: number, added: number, needed: () => number): void {
    if (head - this.#trimmedAt < this.#interval) return;
    this.#trimmedAt = head;

    const { keep, minAge, max } = this.options;
    const oldest = floor(session);
    const reach = oldest + added + CATCH_UP;
    const unneeded = Math.min(head - keep, needed(), reach);
    const young = session.value<number | undefined>(
      "SELECT id FROM _journal WHERE id > ? AND id <= ? AND at > ? ORDER BY id LIMIT 1",
      [oldest, unneeded, minAge ? Date.now() - minAge : Infinity],
    );
    const next = Math.max(young === undefined ? unneeded : young - 1, Math.min(head - max, reach));
    if (next <= oldest) return;
    session.run("DELETE FROM _journal WHERE id < ?", [next]);
    session.run("DELETE FROM _transactions WHERE last <= ?", [next]);
  }
}
