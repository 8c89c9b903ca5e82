import { ConflictError, ForeignKeyError } from "../errors.js";
import { completeRow, type Values } from "../model/values.js";
import type { Session } from "../pool/session.js";
import { weigh } from "../pool/spool.js";
import type { Steps } from "../pool/steps.js";
import type { Table } from "../schema/table.js";
import { type Attempt, inAnyOrder } from "./references.js";
import { insertRow, upsertRow } from "./rows.js";
import { inChunks, MOST_PARAMETERS, upsertTogether } from "./together.js";

/** Few sizes, since each is a statement to prepare. */
const CHUNK_ROWS = [1024, 128, 16];
const CHUNK_BYTES = 320 * 1024;

/** Inserts many rows with each statement, since SQLite copies each page that a statement touches. */
export function insertMany(session: Session, table: Table, rows: Iterable<Values>): Steps<number> {
  const sizes = CHUNK_ROWS.filter((size) => size * table.written.length <= MOST_PARAMETERS);
  return inAnyOrder(session, table, function* (attempt) {
    const waiting: Values[] = [];
    const flush = (): Steps<void> => {
      const size = sizes.find((it) => it <= waiting.length) ?? waiting.length;
      return insertChunk(session, table, waiting.splice(0, size), sizes.includes(size), attempt);
    };
    let count = 0;
    let bytes = 0;
    for (const values of rows) {
      count++;
      bytes += weigh(values);
      if (waiting.push(values) === sizes[0] || bytes > CHUNK_BYTES) {
        yield* flush();
        bytes = waiting.reduce((sum, it) => sum + weigh(it), 0);
      }
      yield;
    }
    while (waiting.length) yield* flush();
    return count;
  });
}

/** The rows of a chunk that fails go one by one, to find the one at fault. */
function* insertChunk(
  session: Session,
  table: Table,
  chunk: readonly Values[],
  together: boolean,
  attempt: Attempt,
): Steps<void> {
  if (together) {
    const params: unknown[] = [];
    for (const values of chunk) {
      const stored = completeRow(table.shape, values);
      for (const { index } of table.written) params.push(stored[index]);
    }
    try {
      yield* session.runAside(table.insertSql(chunk.length), params);
      return;
    } catch (error) {
      if (!(error instanceof ConflictError || error instanceof ForeignKeyError)) throw error;
    }
  }
  for (const values of chunk) attempt(() => insertRow(session, table, values));
}

export function upsertMany(session: Session, table: Table, rows: Iterable<Values>): Steps<number> {
  return inAnyOrder(session, table, function* (attempt) {
    let changed = 0;
    for (const chunk of inChunks(session, rows, (values) => values)) {
      const written = yield* upsertTogether(session, table, chunk);
      for (const [at, values] of chunk.entries()) {
        const { outcome } = written[at] ?? attempt(() => upsertRow(session, table, values));
        if (outcome !== "unchanged") changed++;
        yield;
      }
    }
    return changed;
  });
}
