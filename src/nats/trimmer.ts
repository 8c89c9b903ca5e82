import type { Base } from "./message.js";
import type { Stream } from "./stream.js";

/** With less than this after it, a snapshot is not worth replacing. */
const LEAST_BYTES = 256 * 1024;
/** What a message takes beside its body. */
const OVERHEAD_BYTES = 300;
/** What is behind a snapshot stays this long, for followers that are nearly level, or until this much follows it. */
const GRACE = { ms: 1000, bytes: 2 * 1024 * 1024 };

/** Keeps a stream within a small multiple of the data: says when a snapshot is due, and trims behind it. */
export class Trimmer {
  /** Of the messages since the newest snapshot began. */
  #bytes: number | undefined;
  #deletesBefore = 0;
  #finishedAt = performance.now();
  /** The snapshot that the stream is known to begin with, and one that it is known to have lost. */
  #trimmedTo: Base | undefined;
  #lost: Base | undefined;
  #checkedAt = -Infinity;
  #busy = false;

  constructor(
    private readonly stream: Stream,
    private readonly lease: number,
    private readonly signal: AbortSignal,
  ) {}

  wantsSnapshot(base: Base | undefined, deletes: number): boolean {
    if (!base || base === this.#lost) return true;
    this.#tend(base);
    const shrunk = base.bytes > LEAST_BYTES && 2 * (deletes - this.#deletesBefore) > base.rows;
    const grown = (this.#bytes ?? 0) > Math.max(base.bytes, LEAST_BYTES);
    return base === this.#trimmedTo && (shrunk || grown);
  }

  published(base: Base | undefined, bytes: number): void {
    if (this.#bytes !== undefined) this.#bytes += bytes + OVERHEAD_BYTES;
    if (base) this.#tend(base);
  }

  began(deletes: number): void {
    this.#bytes = 0;
    this.#deletesBefore = deletes;
  }

  finished(): void {
    this.#finishedAt = performance.now();
  }

  forget(): void {
    this.#trimmedTo = undefined;
  }

  /** Beside the publishing, which must not wait for it. A failure is met again at the next call. */
  #tend(base: Base): void {
    const now = performance.now();
    const settled = now - this.#finishedAt > GRACE.ms || (this.#bytes ?? 0) > GRACE.bytes;
    const trims = settled && base !== this.#trimmedTo && base !== this.#lost;
    if (this.#busy || now - this.#checkedAt < (trims ? 20 : Math.min(this.lease / 6, GRACE.ms)))
      return;
    this.#busy = true;
    this.#check(base, trims)
      .catch(() => {})
      .finally(() => {
        this.#busy = false;
        this.#checkedAt = performance.now();
      });
  }

  /** A purge is not fenced, so it is made only on a stream that is seen to hold the snapshot. */
  async #check(base: Base, trims: boolean): Promise<void> {
    const { stream, signal } = this;
    const extent = await stream.extent(signal);
    if (!extent || extent.last < base.sequence) return;
    this.#bytes ??= extent.bytes - base.bytes;
    if (extent.first > base.sequence || (!extent.whole && extent.first === base.sequence)) {
      this.#lost = base;
    } else if (trims) {
      if (extent.first < base.sequence) await stream.purgeBefore(base.sequence, signal);
      this.#trimmedTo = base;
    }
  }
}
