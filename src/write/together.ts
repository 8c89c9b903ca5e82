// A call to another thread costs more than a small write, so rows go there many to a call.
import type { Stored } from "../model/sql-text.js";
import type { Values } from "../model/values.js";
import type { Call, Session } from "../pool/session.js";
import { weigh } from "../pool/spool.js";
import type { Steps } from "../pool/steps.js";
import { isFull } from "../pool/translate.js";
import type { Table } from "../schema/table.js";
import { type Planner, planUpsert, primaryKey, type Upserted, upsertLookup } from "./rows.js";

/** A chunk takes about ten milliseconds. */
const CHUNK = { items: 256, bytes: 256 * 1024 };
export const MOST_PARAMETERS = 32_766;

/** On this thread each item is a chunk of its own, so that none is read before its turn. */
export function* inChunks<T>(
  session: Session,
  items: Iterable<T>,
  valuesOf: (item: T) => readonly unknown[],
): Generator<T[]> {
  let [chunk, bytes]: [T[], number] = [[], 0];
  for (const item of items) {
    chunk.push(item);
    if (session.remote) bytes += weigh(valuesOf(item));
    if (session.remote && chunk.length < CHUNK.items && bytes < CHUNK.bytes) continue;
    yield chunk;
    [chunk, bytes] = [[], 0];
  }
  if (chunk.length) yield chunk;
}

/**
 * Upserts the first rows of a chunk, as far as nothing is unusual about them. The caller writes the
 * rest one by one, and so meets whatever error there is.
 */
export function* upsertTogether(
  session: Session,
  table: Table,
  chunk: readonly Values[],
  plan: Planner = planUpsert,
): Steps<Upserted[]> {
  if (chunk.length < 2) return [];
  const planned = planAll(table, chunk, yield* fetchAll(session, table, chunk), plan);
  const writes = toWrites(table, planned);
  const { results, failure } = yield* session.aside(writes.map(({ call }) => call));
  if (failure && (!session.inTransaction || isFull(failure))) throw failure;
  results.forEach(({ lastInsertRowid }, at) => {
    const { stored } = planned[(writes[at] as Write).first] as Upserted;
    stored[table.shape.pk.index] ??= lastInsertRowid;
  });
  return planned.slice(0, writes[results.length]?.first);
}

function* fetchAll(
  session: Session,
  table: Table,
  chunk: readonly Values[],
): Steps<(Stored[] | undefined)[]> {
  const lookups = chunk.map((values) => upsertLookup(table, values));
  const calls = lookups.flatMap((it) => (it ? { sql: table.fetchSql(it), params: it.params } : []));
  const { results, failure } = yield* session.aside<Stored[] | undefined>(calls, "row");
  if (failure) throw failure;
  let next = 0;
  return lookups.map((lookup) => lookup && results[next++]);
}

/**
 * What was fetched is from before the chunk. A row that was missing then and is not by its turn
 * fails its insert. One that was found twice would go unnoticed, so the plans end there.
 */
function planAll(
  table: Table,
  chunk: readonly Values[],
  fetched: readonly (Stored[] | undefined)[],
  plan: Planner,
): Upserted[] {
  const { pk } = table.shape;
  const planned: Upserted[] = [];
  const seen = new Set<Stored>();
  try {
    for (const [at, values] of chunk.entries()) {
      const stored = fetched[at];
      if (stored && seen.size === seen.add(primaryKey(table, stored)).size) break;
      const next = plan(table, stored, values);
      // The driver would round the key that SQLite assigns.
      if (pk.type === "int64" && next.stored[pk.index] === null) break;
      planned.push(next);
    }
  } catch {
    // The row throws again in its turn.
  }
  return planned;
}

/** A statement, and the place of the first row that it writes. */
interface Write {
  readonly call: Call;
  readonly first: number;
}

/** Inserts that follow each other share a statement, since SQLite copies each page that one touches. */
function toWrites(table: Table, planned: readonly Upserted[]): Write[] {
  const writes: Write[] = [];
  const most = Math.floor(MOST_PARAMETERS / table.written.length);
  const shares = (at: number): boolean =>
    planned[at]?.write?.sql === table.insertSql(1) &&
    planned[at].stored[table.shape.pk.index] !== null;
  for (let first = 0, end = 1; first < planned.length; first = end++) {
    while (shares(first) && shares(end) && end - first < most) end++;
    const calls = planned.slice(first, end).flatMap(({ write }) => write ?? []);
    const [call] = calls;
    if (!call) continue;
    const sql = calls.length > 1 ? table.insertSql(calls.length) : call.sql;
    writes.push({ first, call: { sql, params: calls.flatMap(({ params }) => params) } });
  }
  return writes;
}
