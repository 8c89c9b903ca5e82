import { statfsSync, statSync } from "node:fs";
import { dirname } from "node:path";
import type { Pool } from "./pool.js";

/** What the trimming of the journal needs in the WAL. */
const MARGIN_BYTES = 256 * 1024;
const MEASURE_EVERY_MS = 5;
/** With less room than this it is measured before each write, and with more than that no limit is set. */
const CRAMPED_BYTES = 16 * 2 ** 20;
const PLENTY_BYTES = 4 * 2 ** 30;

/**
 * Stops the file from outgrowing its disk. SQLite commits to the WAL pages that the file may have no
 * room for. They can then be neither copied nor dropped, and not even a write that frees room can follow.
 */
export class Room {
  #free = Infinity;
  #measuredAt = -Infinity;
  /** The limit on the file's pages that was set here, and the one that the user or SQLite had. */
  #limit: { readonly set: number; readonly own: number } | undefined;

  constructor(private readonly pool: Pool) {}

  /**
   * For a moment at which the writer has no transaction. Says whether the WAL takes so much of the
   * room that it should be cut back before the next write.
   */
  measure(now = false): boolean {
    const recent = performance.now() - this.#measuredAt < MEASURE_EVERY_MS;
    if (recent && !now && this.#free > CRAMPED_BYTES) return false;
    this.#measuredAt = performance.now();
    const { path, writer } = this.pool;
    this.#free = Math.max(0, freeBytes(dirname(this.pool.realPath)) - MARGIN_BYTES);
    if (this.#free > PLENTY_BYTES && !this.#limit) return false;

    const found = writer.fresh<number>("PRAGMA max_page_count");
    const own = found === this.#limit?.set ? this.#limit.own : found;
    // A new page takes room twice, in the WAL and then in the file.
    const bytes = (sizeOf(path) ?? Infinity) + this.#free / 2;
    const most = Math.min(own, Math.ceil(bytes / writer.fresh<number>("PRAGMA page_size")));
    this.#limit = { own, set: writer.fresh(`PRAGMA max_page_count = ${Math.max(most, 1)}`) };
    return (sizeOf(`${this.pool.realPath}-wal`) ?? 0) > this.#free / 2;
  }
}

function sizeOf(path: string): number | undefined {
  return statSync(path, { throwIfNoEntry: false })?.size;
}

/** Without bound, where the file system does not say. */
function freeBytes(folder: string): number {
  try {
    const { blocks, bsize, bfree, bavail } = statfsSync(folder);
    return blocks ? bsize * (process.getuid?.() === 0 ? bfree : bavail) : Infinity;
  } catch {
    return Infinity;
  }
}
