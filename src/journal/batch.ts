import { CompactedError, SchemaError } from "../errors.js";
import type { Session } from "../pool/session.js";
import { Apart, damaged } from "./apart.js";
import { ACTIONS, actionOf } from "./entry.js";
import { NO_LABELS } from "./events.js";
import type { Log } from "./log.js";

/** The events of some models in one stretch of the journal. */
export interface Batch<T> {
  readonly events: readonly T[];
  /** The position at which the stretch ends. */
  readonly end: number;
  /** The size of the text that the events were made from. */
  readonly bytes: number;
  /** Why a watch cannot go on past `end`. */
  readonly barrier?: Error;
}

/** Makes something of each entry of one model. */
export interface Maker<T> {
  readonly kind: string;
  /** The same for all makers of the same things. */
  readonly key: string;
  /** How many cells a row takes in the journal. */
  readonly width: number;
  /** `code` is the action's place in `ACTIONS`. `cells` holds the row from `at` on, and after it, for an update, the row before. */
  fromJournal(
    id: number,
    code: number,
    labels: readonly string[],
    cells: unknown[],
    at: number,
    apart: Apart,
  ): T;
}

const MOST_ENTRIES = 1000;
/** V8 puts a string much longer than this in its large-object space, and then parses it slower. */
const MOST_BYTES = 100_000;
/** Of values that are held apart. */
const MOST_FETCHED_BYTES = 400_000;

export function compacted(position: number, reason: string): CompactedError {
  return new CompactedError(
    `The journal cannot continue from position ${position}: ${reason}. ` +
      "Discard what the watch built, and watch again without since to get a snapshot.",
  );
}

export const TRIMMED = "changes after it have been trimmed";
export const REWOUND =
  "the file has been reset or restored, has lost its last commits, or is another file";

/** Reads the entries of one set of models, a batch at a time and each as one JSON text. */
export class BatchReader<T> {
  /** The same for all readers of the same fields of the same models. */
  readonly key: string;
  readonly kinds: readonly string[];
  #queries: { readonly log: Log; readonly measure: string; readonly select: string } | undefined;
  /** How many entries are likely to fit a batch. */
  #stride = MOST_ENTRIES;

  constructor(
    private readonly makers: readonly Maker<T>[],
    private readonly toCells: (text: string) => unknown[] = JSON.parse,
  ) {
    this.kinds = makers.map(({ kind }) => kind);
    this.key = JSON.stringify(makers.map(({ key }) => key).sort());
  }

  /** Reads on from `after`, no further than `until`. The session must hold one moment. */
  read(session: Session, log: Log, after: number, until: number): Batch<T> {
    const { kinds } = this;
    if (log.lacks(session, kinds, after)) throw compacted(after, TRIMMED);
    const { measure, select } = this.#queriesFor(log);
    const [end, entries] = this.#findEnd(session, measure, after, until);
    const labelsOf = readLabels(session, after, end);
    const text = session.value<string>(select, [BigInt(after), ...kinds, after, end, ...kinds]);

    const cells = this.#parse(text, session.path);
    const apart = new Apart(session);
    const events: T[] = [];
    const endingAt = (last: number, barrier?: Error): Batch<T> => ({
      events,
      end: last,
      bytes: text.length + apart.bytes,
      barrier,
    });
    for (let at = 0; at < cells.length; ) {
      const id = after + (cells[at++] as number);
      const maker = this.makers[cells[at++] as number] as Maker<T>;
      const code = cells[at++] as number;
      if (actionOf(code) === "migrated")
        return endingAt(id - 1, migrated(maker.kind, session.path));
      events.push(maker.fromJournal(id, code, labelsOf(id), cells, at, apart));
      at += actionOf(code) === "updated" ? 2 * maker.width : maker.width;
      if (apart.bytes > MOST_FETCHED_BYTES) {
        this.#stride = events.length;
        return endingAt(id);
      }
    }
    this.#stride = Math.min(this.#stride, fitting(entries, apart.bytes, MOST_FETCHED_BYTES));
    return endingAt(end);
  }

  #parse(text: string, path: string): unknown[] {
    try {
      return this.toCells(text);
    } catch (cause) {
      throw damaged(path, cause);
    }
  }

  #queriesFor(log: Log): { readonly measure: string; readonly select: string } {
    if (this.#queries?.log === log) return this.#queries;
    const range = `FROM ${log.entries} WHERE id > ? AND id <= ?`;
    const watched = `kind IN (${this.kinds.map(() => "?")})`;
    const kind = this.kinds.map((_, index) => `WHEN ? THEN '${index}'`).join(" ");
    const action = ACTIONS.map((name, index) => `WHEN '${name}' THEN '${index}'`).reverse();
    const entry = `concat_ws(',', id - ?, CASE kind ${kind} END, CASE action ${action.join(" ")} END, row, prior)`;
    const bytes = `iif(${watched}, octet_length(row) + ifnull(octet_length(prior), 0), 0)`;
    this.#queries = {
      log,
      measure:
        "SELECT max(id), count(*), total(bytes) " +
        `FROM (SELECT id, ${bytes} AS bytes ${range} ORDER BY id LIMIT CAST(? AS INTEGER))`,
      select:
        "SELECT concat('[', group_concat(entry), ']') " +
        `FROM (SELECT ${entry} AS entry ${range} AND ${watched} ORDER BY id)`,
    };
    return this.#queries;
  }

  #findEnd(
    session: Session,
    measure: string,
    after: number,
    until: number,
  ): [end: number, entries: number] {
    for (;;) {
      const params = [...this.kinds, after, until, this.#stride];
      const [end, entries, bytes] = session.row(measure, params) as [number | null, number, number];
      this.#stride = fitting(entries, bytes, MOST_BYTES);
      if (bytes <= MOST_BYTES || entries === 1) return [end ?? until, entries];
    }
  }
}

/** How many entries like these fit. Aiming a little low makes a second measurement rare. */
function fitting(entries: number, bytes: number, most: number): number {
  return Math.max(1, Math.min(Math.floor((0.9 * entries * most) / (bytes + 1)), MOST_ENTRIES));
}

function migrated(kind: string, path: string): SchemaError {
  return new SchemaError(
    `Another connection has migrated ${kind} in ${path}. ` +
      "Close the store and open it with the current models.",
    { model: kind },
  );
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
