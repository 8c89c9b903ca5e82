import type { Session } from "../pool/session.js";
import { log } from "./log.js";
import { Sightings } from "./sightings.js";
import { SLOTS } from "./tables.js";
import type { JournalOptions } from "./types.js";

/** The most that one step measures or removes, so that none holds the thread long. */
const STEP = { entries: 2000, bytes: 2 * 1024 * 1024 };
/** How many leaps are remembered below the oldest entry, for the positions of quiet models. */
const OLD_LEAPS = 1000;

const ENTRY_BYTES = "ifnull(octet_length(row), 0) + ifnull(octet_length(prior), 0)";

function replacedBytes(after: string, last: string): string {
  return (
    "(SELECT total(octet_length(value)) FROM _replaced " +
    `WHERE _replaced.id >= (${after} + 1) * ${SLOTS} AND _replaced.id < (${last} + 1) * ${SLOTS})`
  );
}

const POSITION = "CAST(? AS INTEGER)";
const BYTES_BETWEEN =
  `SELECT total(${ENTRY_BYTES}) + ${replacedBytes(POSITION, POSITION)} ` +
  "FROM _changes WHERE id > ? AND id <= ?";
const OLDEST =
  `SELECT id, at, kind, ${ENTRY_BYTES} + ${replacedBytes("_changes.id - 1", "_changes.id")} ` +
  "FROM _changes WHERE id > ? AND id <= ? ORDER BY id";

type Entry = [id: number, at: number, kind: string | null, bytes: number];

/** One step of trimming. */
interface Cut {
  /** The entries up to here hold `bytes`, once the cut is made. */
  readonly measured: number;
  readonly bytes: number;
  /** The new floor, where it rises. */
  readonly floor: number | undefined;
  /** For each model, the last of its entries that goes. */
  readonly trimmed: ReadonlyMap<string, number>;
  /** Whether another step is due. */
  readonly more: boolean;
}

/** Decides what the journal keeps, and removes the rest a step at a time. */
export class Retention {
  readonly #sightings: Sightings;
  readonly #every: { readonly entries: number; readonly bytes: number };
  readonly #added = { entries: Infinity, bytes: 0 };

  constructor(
    private readonly options: Required<JournalOptions>,
    /** The lowest position that a live watch has yet to go on from. */
    private readonly needed: () => number,
  ) {
    const { keep, max, keepBytes, maxBytes, minAge } = options;
    this.#sightings = new Sightings(minAge);
    this.#every = {
      entries: Math.min(STEP.entries / 2, keep / 8, max / 8),
      bytes: Math.min(STEP.bytes / 2, keepBytes / 8, maxBytes / 8),
    };
  }

  /** Notes the changes of a transaction, and says whether enough has been added to trim again. */
  add(session: Session, after: number, last: number): boolean {
    const added = this.#added;
    added.entries += last - after;
    if (added.entries >= this.#every.entries) return true;
    added.bytes += bytesBetween(session, after, last);
    return added.bytes >= this.#every.bytes;
  }

  /** Notes that all up to a position is committed. Its age counts from the first such call. */
  see(position: number): void {
    this.#sightings.note(position);
  }

  /** Only reads. */
  hasWork(session: Session): boolean {
    this.see(log.head(session));
    const { floor, more } = this.#plan(session, 1);
    return more || floor !== undefined;
  }

  /** Takes one step, inside a write transaction. Returns whether another is due. */
  trim(session: Session, most = STEP.entries): boolean {
    Object.assign(this.#added, { entries: 0, bytes: 0 });
    const { measured, bytes, floor, trimmed, more } = this.#plan(session, most);
    if (floor !== undefined) {
      session.run("DELETE FROM _replaced WHERE id < ?", [BigInt(floor + 1) * BigInt(SLOTS)]);
      session.run("DELETE FROM _changes WHERE id < ?", [floor]);
      session.run("UPDATE _changes SET row = NULL, prior = NULL WHERE id = ?", [floor]);
      session.run("DELETE FROM _transactions WHERE last <= ?", [floor]);
      session.run(
        "DELETE FROM _leaps WHERE target < (SELECT target FROM _leaps WHERE target <= ? " +
          `ORDER BY target DESC LIMIT 1 OFFSET ${OLD_LEAPS})`,
        [floor],
      );
      for (const entry of trimmed) session.run("REPLACE INTO _trimmed VALUES (?, ?)", entry);
    }
    session.run("UPDATE _measured SET last = ?, bytes = ?", [measured, bytes]);
    return more;
  }

  #plan(session: Session, most: number): Cut {
    const { keep, max, keepBytes, maxBytes } = this.options;
    const [oldest, head] = [log.floor(session), log.head(session)];
    let [measured, bytes] = measureOn(session, head);
    let entries = log.count(session, oldest, head);
    let more = measured < head;
    let floor: number | undefined;
    const trimmed = new Map<string, number>();
    if (entries <= Math.min(keep, max) && bytes <= Math.min(keepBytes, maxBytes)) {
      return { measured, bytes, floor, trimmed, more };
    }

    const needed = this.needed();
    const isOld = this.#sightings.ageTest();
    const fewest = { entries: entries - most, bytes: bytes - STEP.bytes };
    for (const [id, at, kind, size] of session.iterate<Entry>(OLDEST, [oldest, measured])) {
      const capped = entries > max || bytes > maxBytes;
      const surplus = entries > keep || bytes > keepBytes;
      if (!capped && !(surplus && id <= needed && isOld(id, at))) break;
      if (entries <= fewest.entries || bytes <= fewest.bytes) {
        more = true;
        break;
      }
      floor = id;
      bytes -= size;
      if (kind === null) continue;
      entries--;
      trimmed.set(kind, id);
    }
    return { measured, bytes, floor, trimmed, more };
  }
}

/** What the entries between two positions hold, with the values that they replaced. */
export function bytesBetween(session: Session, after: number, last: number): number {
  return session.value(BYTES_BETWEEN, [after, last, after, last]);
}

/** The file keeps a running total, so that each entry is measured once, whoever wrote it. */
function measureOn(session: Session, head: number): [measured: number, bytes: number] {
  const [from, bytes] = session.row("SELECT last, bytes FROM _measured") as [number, number];
  const next = `SELECT id FROM _changes WHERE id > ? ORDER BY id LIMIT 1 OFFSET ${STEP.entries}`;
  const last = session.value<number | undefined>(next, [from]) ?? head;
  return [last, bytes + bytesBetween(session, from, last)];
}
