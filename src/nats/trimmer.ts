import type { Base } from "./message.js";
import type { Stream } from "./stream.js";

/** With less than this after it, a snapshot is not worth replacing. */
const LEAST_BYTES = 256 * 1024;
/** What a message takes beside its body. */
const OVERHEAD_BYTES = 300;
/** What is behind a snapshot stays this long, for followers that are nearly level, or until this much follows it. */
const GRACE = { ms: 1000, bytes: 2 * 1024 * 1024 };
/** Followers that are further behind are waited for, unless none has fetched a message for this long. */
const STALLED_MS = 3000;
const TRIM_AGAIN_MS = 50;
/** Of the newest snapshot, and of one that was being sent. More would never end on a stream that drops each. */
const PARTING_CHECKS = 2;

/** Keeps a stream within a small multiple of the data: says when a snapshot is due, and trims behind it. */
export class Trimmer {
  /** Of the messages since the newest snapshot began. */
  #bytes: number | undefined;
  #deletesBefore = 0;
  /** When the oldest snapshot that is yet to be trimmed behind ended, and the bytes that have followed it. */
  #grace = { since: performance.now(), bytes: 0 };
  /** Where the followers behind the snapshot were last seen, and since when. */
  #laggards = { places: "", since: 0 };
  /** The snapshot that the stream is known to begin with, and one that it is known to have lost. */
  #trimmedTo: Base | undefined;
  #lost: Base | undefined;
  #checkedAt = -Infinity;
  #busy = false;
  #failing = false;
  #partingChecks = 0;

  constructor(
    private readonly stream: Stream,
    private readonly lease: number,
    private readonly failed: (error: unknown) => void,
    private readonly signal: AbortSignal,
  ) {}

  /** As far as is known. A purge is noticed within about a second. */
  lacksSnapshot(base: Base | undefined): boolean {
    return !base || base === this.#lost;
  }

  async checkAtParting(base: Base | undefined): Promise<void> {
    if (!base || base === this.#lost || this.#partingChecks++ >= PARTING_CHECKS) return;
    await this.#check(base, false).catch(() => {});
  }

  wantsSnapshot(base: Base | undefined, deletes: number): boolean {
    if (!base) return false;
    this.#tend(base);
    const shrunk = base.bytes > LEAST_BYTES && 2 * (deletes - this.#deletesBefore) > base.rows;
    const grown = (this.#bytes ?? 0) > Math.max(base.bytes, LEAST_BYTES);
    return base === this.#trimmedTo && (shrunk || grown);
  }

  published(base: Base | undefined, bytes: number): void {
    if (this.#bytes !== undefined) this.#bytes += bytes + OVERHEAD_BYTES;
    this.#grace.bytes += bytes + OVERHEAD_BYTES;
    if (base) this.#tend(base);
  }

  began(deletes: number): void {
    this.#bytes = 0;
    this.#deletesBefore = deletes;
  }

  /** A run of snapshots, as after each of several compactions, must not put off the trimming. */
  finished({ bytes }: Base): void {
    if (this.#trimmedTo) this.#grace = { since: performance.now(), bytes: this.#bytes ?? 0 };
    else this.#grace.bytes += bytes;
    this.#trimmedTo = undefined;
  }

  /** Beside the publishing, which must not wait for it. A failure is met again at a later call. */
  #tend(base: Base): void {
    const now = performance.now();
    const settled = now - this.#grace.since > GRACE.ms || this.#grace.bytes > GRACE.bytes;
    const trims = settled && base !== this.#trimmedTo && base !== this.#lost;
    const pause = trims && !this.#failing ? TRIM_AGAIN_MS : Math.min(this.lease / 6, GRACE.ms);
    if (this.#busy || now - this.#checkedAt < pause) return;
    this.#busy = true;
    this.#check(base, trims)
      // The publishing reports a server that cannot be reached.
      .catch(() => {})
      .finally(() => {
        this.#busy = false;
        this.#checkedAt = performance.now();
      });
  }

  /** A purge is not fenced, so it is made only on a stream that is seen to hold the snapshot. */
  async #check(base: Base, trims: boolean): Promise<void> {
    const pressing = this.#grace.bytes > Math.max(base.bytes, GRACE.bytes);
    const waits = trims && !pressing && (await this.#hasLaggards(base));
    const extent = await this.stream.extent(this.signal);
    if (!extent || extent.last < base.sequence) return;
    this.#bytes ??= extent.bytes - base.bytes;
    if (extent.first > base.sequence || (!extent.whole && extent.first === base.sequence)) {
      this.#lost = base;
      if (extent.dropsBy)
        this.failed(new Error(`it has dropped its snapshot. Remove its limit ${extent.dropsBy}.`));
    } else if (trims && !waits) {
      if (extent.first < base.sequence) await this.#purge(base);
      this.#trimmedTo = base;
    }
  }

  /** One that is trimmed past must mend itself, and its watchers then miss the steps between. */
  async #hasLaggards({ sequence }: Base): Promise<boolean> {
    const all = await this.stream.readers(this.signal).catch(() => []);
    const places = all.filter((it) => it + 1 < sequence).join();
    if (places !== this.#laggards.places) this.#laggards = { places, since: performance.now() };
    return places !== "" && performance.now() - this.#laggards.since < STALLED_MS;
  }

  async #purge({ sequence }: Base): Promise<void> {
    this.#failing = false;
    try {
      await this.stream.purgeBefore(sequence, this.signal);
    } catch (cause) {
      this.#failing = true;
      const reason = `it cannot be trimmed (${(cause as Error).message}). Allow the leader to purge it.`;
      if (!this.signal.aborted) this.failed(new Error(reason, { cause }));
      throw cause;
    }
  }
}
