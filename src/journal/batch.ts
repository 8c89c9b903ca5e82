import { CompactedError, SchemaError, StorageError } from "../errors.js";
import type { Session } from "../pool/session.js";
import { NO_LABELS } from "./events.js";
import { floor } from "./log.js";
import type { Subject } from "./subject.js";
import type { ChangeEvent } from "./types.js";

/** The events of some models in one stretch of the journal. */
export interface Batch {
  readonly events: readonly ChangeEvent[];
  /** The position at which the stretch ends. */
  readonly end: number;
  /** Why a watch cannot go on past `end`. */
  readonly barrier?: Error;
}

const MOST_ENTRIES = 1000;
/** V8 puts a string much longer than this in its large-object space, and then parses it slower. */
const MOST_BYTES = 100_000;

const ACTIONS = ["created", "updated", "deleted", "migrated"] as const;

export function compacted(position: number, reason: string): CompactedError {
  return new CompactedError(
    `The journal cannot continue from position ${position}: ${reason}. ` +
      "Discard what the watch built, and watch again without since to get a snapshot.",
  );
}

export const TRIMMED = "the changes after it have been trimmed, or the file has been reset";

/** Reads the entries of one set of models, a batch at a time and each as one JSON text. */
export class BatchReader {
  /** The same for all readers of the same models. */
  readonly key: string;
  readonly #subjects: readonly Subject[];
  readonly #kinds: readonly string[];
  readonly #measure: string;
  readonly #select: string;
  /** How many entries are likely to fit a batch. */
  #stride = MOST_ENTRIES;

  constructor(subjects: readonly Subject[]) {
    this.#subjects = subjects;
    this.#kinds = subjects.map(({ events }) => events.kind);
    this.key = JSON.stringify(this.#kinds.toSorted());

    const range = `FROM _journal WHERE id > ? AND id <= ? AND kind IN (${subjects.map(() => "?")})`;
    const kind = subjects.map((_, index) => `WHEN ? THEN '${index}'`).join(" ");
    const action = ACTIONS.map((name, index) => `WHEN '${name}' THEN '${index}'`).join(" ");
    const entry = `concat_ws(',', id - ?, CASE kind ${kind} END, CASE action ${action} END, row, prior)`;
    this.#measure = `SELECT total(octet_length(row)) + total(octet_length(prior)) ${range}`;
    this.#select = `SELECT concat('[', group_concat(entry), ']') FROM (SELECT ${entry} AS entry ${range} ORDER BY id)`;
  }

  /** Reads on from `after`, no further than `until`. */
  read(session: Session, after: number, until: number): Batch {
    const end = this.#findEnd(session, after, until);
    const labelsOf = readLabels(session, after, end);
    const kinds = this.#kinds;
    const text = session.value<string>(this.#select, [
      BigInt(after),
      ...kinds,
      after,
      end,
      ...kinds,
    ]);
    // The floor only rises. If it is low enough now, nothing was missing from the reads above.
    if (floor(session) > after) throw compacted(after, TRIMMED);

    const cells = parse(text, session.path);
    const events: ChangeEvent[] = [];
    for (let at = 0; at < cells.length; ) {
      const id = after + (cells[at++] as number);
      const maker = (this.#subjects[cells[at++] as number] as Subject).events;
      const action = ACTIONS[cells[at++] as 0 | 1 | 2 | 3];
      if (action === "migrated")
        return { events, end: id - 1, barrier: migrated(maker.kind, session.path) };
      events.push(maker.fromJournal(id, action, labelsOf(id), cells, at));
      at += action === "updated" ? 2 * maker.width : maker.width;
    }
    return { events, end };
  }

  #findEnd(session: Session, after: number, until: number): number {
    for (;;) {
      const count = Math.min(this.#stride, until - after);
      const bytes = session.value<number>(this.#measure, [after, after + count, ...this.#kinds]);
      // Aiming a little low makes a second measurement rare.
      const fitting = Math.floor((0.9 * count * MOST_BYTES) / (bytes + 1));
      this.#stride = Math.max(1, Math.min(fitting, MOST_ENTRIES));
      if (bytes <= MOST_BYTES || count === 1) return after + count;
    }
  }
}

function migrated(kind: string, path: string): SchemaError {
  return new SchemaError(
    `Another connection has migrated ${kind} in ${path}. ` +
      "Close the store and open it with the current models.",
  );
}

function parse(text: string, path: string): unknown[] {
  try {
    return JSON.parse(text);
  } catch (cause) {
    throw new StorageError(`The journal of ${path} is damaged. Watch from a snapshot.`, { cause });
  }
}

/** Gives the transaction labels of ids, which must be asked for in rising order. */
function readLabels(
  session: Session,
  after: number,
  end: number,
): (id: number) => readonly string[] {
  const ranges = session
    .rows<[number, number, string]>(
      "SELECT first, last, labels FROM _transactions WHERE last > ? AND first <= ? AND last <= " +
        "ifnull((SELECT min(last) FROM _transactions WHERE last >= ?), ?) ORDER BY last DESC",
      [after, end, end, end],
    )
    .map(([first, last, text]) => ({ first, last, labels: Object.freeze(JSON.parse(text)) }));
  return (id) => {
    while ((ranges.at(-1)?.last ?? Infinity) < id) ranges.pop();
    const range = ranges.at(-1);
    return range && range.first <= id ? range.labels : NO_LABELS;
  };
}
