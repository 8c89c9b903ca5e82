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
const MOST_CHARACTERS = 256 * 1024;

type Entry = [id: number, kind: string, action: ChangeEvent["action"] | "migrated", ...unknown[]];
const FIRST_CELL = 3;

export function compacted(position: number, reason: string): CompactedError {
  return new CompactedError(
    `The journal cannot continue from position ${position}: ${reason}. ` +
      "Discard what the watch built, and watch again without since to get a snapshot.",
  );
}

export const TRIMMED = "the changes after it have been trimmed, or the file has been reset";

/** Reads on from `after`, no further than `until` and no more than fits a batch. */
export function readBatch(
  session: Session,
  subjects: ReadonlyMap<string, Subject>,
  after: number,
  until: number,
): Batch {
  let end = Math.min(until, after + MOST_ENTRIES);
  const labelsOf = readLabels(session, after, end);
  const sql =
    "SELECT concat('[', concat_ws(',', id, json_quote(kind), json_quote(action), row, prior), ']') " +
    `FROM _journal WHERE id > ? AND id <= ? AND kind IN (${Array(subjects.size).fill("?")}) ` +
    "ORDER BY id";

  const events: ChangeEvent[] = [];
  let barrier: Error | undefined;
  let characters = 0;
  for (const text of session.iterate<string>(sql, [after, end, ...subjects.keys()], "value")) {
    const entry = parseEntry(text, session.path);
    const [id, kind, action] = entry;
    if (action === "migrated") {
      barrier = new SchemaError(
        `Another connection has migrated ${kind} in ${session.path}. ` +
          "Close the store and open it with the current models.",
      );
      end = id - 1;
      break;
    }
    const maker = (subjects.get(kind) as Subject).events;
    events.push(maker.fromJournal(id, action, labelsOf(id), entry, FIRST_CELL));
    characters += text.length;
    if (characters > MOST_CHARACTERS) {
      end = id;
      break;
    }
  }
  // The floor only rises. If it is low enough now, nothing was missing from the reads above.
  if (floor(session) > after) throw compacted(after, TRIMMED);
  return { events, end, barrier };
}

function parseEntry(text: string, path: string): Entry {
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
