import { setTimeout as sleep } from "node:timers/promises";
import type { Pool } from "./pool.js";
import { Room } from "./room.js";
import { Thread } from "./thread.js";
import { isFull } from "./translate.js";

/** In pages. From here on the WAL is copied into the file, beside the writes. */
const COPY_FROM = 1000;
/**
 * In pages. From here on writes wait until the WAL can begin again: at a moment when no copy is under
 * way, which leaves the least to wait for, or else at the latest length.
 */
const RESTART_FROM = 3400;
const RESTART_LATEST = 4400;
/** In pages. The commit that begins a longer WAL again would stall while it cuts the file back. */
const CUT_FROM = 2 * RESTART_LATEST;
const LOOK_EVERY_MS = 1;
const RETRY_MS = 4;
const FIRST_PATIENCE_MS = 100;
const MOST_PATIENCE_MS = 2000;

const thread = new Thread();

/**
 * Keeps the WAL short. SQLite would copy it on the committing thread, and begins it again only at
 * a moment when all is copied and no reader uses it, which never comes while writes and reads overlap.
 */
export class Checkpoints {
  readonly #room: Room;
  /** Whether the next write must wait until the WAL can begin again. */
  #overdue = false;
  #copying: Promise<boolean> | undefined;
  #lookedAt = 0;
  /** How many restarts in a row a long read has outlasted. Each doubles the length and the wait. */
  #failures = 0;

  constructor(private readonly pool: Pool) {
    this.#room = new Room(pool);
  }

  /** What a write must wait for before it begins, if anything. */
  beforeWrite(): Promise<void> | undefined {
    if (this.#room.measure()) return this.truncate();
    return this.#overdue ? this.#restart("RESTART") : undefined;
  }

  afterCommit(): void {
    const now = performance.now();
    if (now - this.#lookedAt < LOOK_EVERY_MS) return;
    this.#lookedAt = now;
    const [, pages, copied] = this.#checkpoint("NOOP");
    if (pages < RESTART_FROM) this.#failures = 0;
    this.#overdue = pages >= (this.#copying ? RESTART_LATEST : RESTART_FROM) * 2 ** this.#failures;
    if (pages - copied >= COPY_FROM) void this.#copy(this.#overdue && pages > CUT_FROM);
  }

  /** Gives the WAL's room back, as far as readers allow. */
  async truncate(): Promise<void> {
    await this.#restart("TRUNCATE");
    this.#room.measure(true);
  }

  /** Called with the writer held and no transaction open, so that readers move on to the end. */
  async #restart(mode: "RESTART" | "TRUNCATE"): Promise<void> {
    const patience = Math.min(FIRST_PATIENCE_MS * 2 ** this.#failures, MOST_PATIENCE_MS);
    this.#overdue = false;
    await this.settled();
    const deadline = performance.now() + Math.min(patience, this.pool.options.timeout / 4);
    const long = this.#checkpoint("NOOP")[1] > CUT_FROM;
    for (;;) {
      // Waiting helps with readers, but not with a disk that has no room for the copy.
      if (!(await thread.awaiting(this.#copy(long || mode === "TRUNCATE")))) break;
      const [, pages, copied] = this.#checkpoint("NOOP");
      // Another process has got there first, and is writing again.
      if (mode === "RESTART" && pages >= 0 && pages < COPY_FROM) return;
      if (pages === copied && pages <= CUT_FROM && this.#checkpoint(mode)[0] === 0) return;
      if (performance.now() >= deadline) break;
      await sleep(RETRY_MS);
    }
    if (mode === "RESTART") this.#failures++;
  }

  async settled(): Promise<void> {
    if (this.#copying) await thread.awaiting(this.#copying);
  }

  /**
   * False where the disk is full. Cutting back a long WAL takes time too. It needs the file's lock,
   * which no write wants then.
   */
  #copy(truncate: boolean): Promise<boolean> {
    const modes = truncate ? ["PASSIVE", "TRUNCATE"] : ["PASSIVE"];
    const statements = modes.map((mode) => `PRAGMA wal_checkpoint(${mode})`);
    this.#copying ??= this.pool
      .runAside(thread, statements)
      .then(() => true)
      // The commits are safe in the WAL, and a disk that is full or failing will tell the next write.
      .catch((error) => !isFull(error))
      .finally(() => {
        this.#copying = undefined;
      });
    return this.#copying;
  }

  #checkpoint(mode: string): [busy: number, pages: number, copied: number] {
    try {
      return this.pool.writer.row(`PRAGMA wal_checkpoint(${mode})`) as [number, number, number];
    } catch {
      // As in `#copy`. A commit that is made must not look as if it had failed.
      return [1, -1, -1];
    }
  }
}
