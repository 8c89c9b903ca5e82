// Writes to the rows that match a predicate. The rows are chosen first, and then changed in portions.
import { log } from "../journal/log.js";
import { chain, type Stored } from "../model/sql-text.js";
import type { Values } from "../model/values.js";
import type { Session } from "../pool/session.js";
import type { Steps } from "../pool/steps.js";
import type { Bound } from "../predicate/bind.js";
import { type Clause, ROW } from "../predicate/compile.js";
import { where } from "../read/statements.js";
import type { Table } from "../schema/table.js";
import { deleteRows } from "./cascade.js";
import { type Attempt, inAnyOrder } from "./references.js";
import { warnOfNewKey } from "./rekey.js";
import { writtenSince } from "./size.js";

const PORTION = "SELECT id FROM _chosen ORDER BY id LIMIT CAST(? AS INTEGER)";
const FIRST_PORTION = 16;
/** The event loop goes on during a remote portion, and its turns are part of the time. */
const PORTION_MS = { here: 3, remote: 30 };

/** Returns how many rows matched. Portions are sized by how long the last one took. */
function* inPortions(
  session: Session,
  table: Table,
  { sql, params }: Clause,
  write: (portion: Clause) => Steps<void>,
): Steps<number> {
  const choose = `INSERT INTO _chosen SELECT ${ROW}._rowid_ FROM ${table.source} WHERE ${sql}`;
  const matched = (yield* session.runAside(choose, params)).changes;
  const wanted = session.remote ? PORTION_MS.remote : PORTION_MS.here;
  const before = matched > FIRST_PORTION && !session.remote ? log.head(session) : undefined;
  // One row may cascade to any number, and a remote session holds in memory the pages that a portion changes.
  const cascades = table.relations.to(table.shape).some(({ cascade }) => cascade);
  for (let left = matched, size = session.remote || cascades ? 1 : FIRST_PORTION; left > 0; ) {
    const sampling = before !== undefined && matched - left < FIRST_PORTION;
    const start = performance.now();
    yield* write({ sql: `_rowid_ IN (${PORTION})`, params: [size] });
    left -= session.run(`DELETE FROM _chosen WHERE id IN (${PORTION})`, [size]).changes;
    size = Math.ceil(size * Math.min(2, wanted / (performance.now() - start)));
    const done = matched - left;
    const foretells = sampling && done >= FIRST_PORTION;
    yield foretells ? (writtenSince(session, before, [table.shape]) * matched) / done : undefined;
  }
  return matched;
}

export function* updateWhere(
  session: Session,
  table: Table,
  scope: Bound,
  values: Values,
): Steps<number> {
  const { shape } = table;
  table.checkCurrent(session);
  if (shape.movable.some(({ index }) => values[index] !== undefined)) warnOfNewKey(table);
  const given = shape.mutable.filter((column) => values[column.index] !== undefined);
  if (!given.length) return 0;

  const params = given.map((column) => values[column.index] as Stored);
  const same = given.map(({ sql, codec }) =>
    codec.document ? `_same_json(${sql}, ?)` : `${sql} IS ?`,
  );
  // JSON that differs only in the order of its keys stays as it is stored.
  const sets = given.map(({ sql, codec }) =>
    codec.document ? `${sql} = iif(_same_json(${sql}, ?), ${sql}, ?)` : `${sql} = ?`,
  );
  const setParams = given.flatMap(({ index, codec }) =>
    codec.document ? [values[index], values[index]] : [values[index]],
  );
  for (const { sql, source } of shape.stamps) {
    sets.push(source === "now" ? `${sql} = ?` : `${sql} = ${sql} + 1`);
    if (source === "now") setParams.push(Date.now());
  }
  let changed = 0;
  yield* inPortions(session, table, where(session, table, scope), function* (portion) {
    const sql =
      `UPDATE ${shape.sql} SET ${sets.join(", ")} ` +
      `WHERE ${portion.sql} AND NOT (${chain(same, "AND")})`;
    changed += (yield* session.runAside(sql, [...setParams, ...portion.params, ...params])).changes;
  });
  return changed;
}

export function deleteWhere(session: Session, table: Table, scope: Bound): Steps<number> {
  return inAnyOrder(session, table, (attempt) =>
    deleteMatching(session, table, where(session, table, scope), attempt),
  );
}

/** The count includes a matching row that a cascade reached before its turn. */
export function deleteMatching(
  session: Session,
  table: Table,
  matching: Clause,
  attempt: Attempt,
): Steps<number> {
  return inPortions(session, table, matching, (rows) => deleteRows(session, table, rows, attempt));
}
