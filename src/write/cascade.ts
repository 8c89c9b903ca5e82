// Deletes. A cascade is nested triggers, and SQLite takes time in the square of their depth.

import { about, ForeignKeyError } from "../errors.js";
import { UNMUTED } from "../journal/triggers.js";
import { literal, type Stored } from "../model/sql-text.js";
import { type Lookup, subjectOf } from "../model/values.js";
import { allOrNothing } from "../pool/pool.js";
import type { Session } from "../pool/session.js";
import { atOnce, type Steps } from "../pool/steps.js";
import { tooDeep } from "../pool/translate.js";
import { equalTo, type Table } from "../schema/table.js";
import { type Attempt, inAnyOrder } from "./references.js";

/** A deep tree goes in layers of this depth, the lowest first. */
const LAYER = 16;
/** As deep as other programs' deletes can go. */
const MOST_LEVELS = 998;

export function deleteRow(session: Session, table: Table, lookup: Lookup): boolean {
  try {
    return deleteTree(session, table, lookup);
  } catch (error) {
    throw about(error, subjectOf(table.shape, lookup));
  }
}

function deleteTree(session: Session, table: Table, lookup: Lookup): boolean {
  table.checkCurrent(session);
  const row = { sql: equalTo(lookup.columns), params: lookup.params };
  const depth = table.deepReferences.length ? explore(session, table, row) : 0;
  if (depth <= LAYER) return deleteNow(session, table, row) > 0;
  allOrNothing(session, () =>
    atOnce(inAnyOrder(session, table, (attempt) => inLayers(session, table, row, depth, attempt))),
  );
  return true;
}

interface Rows {
  readonly sql: string;
  readonly params: readonly Stored[];
}

/** Deletes the rows that a condition on `_rowid_` names. */
export function* deleteRows(
  session: Session,
  table: Table,
  rows: Rows,
  attempt: Attempt,
): Steps<void> {
  const { shape, deepReferences } = table;
  const parenthood = deepReferences
    .filter(({ to }) => to.name === shape.name)
    .map(({ from, column }) => {
      return `EXISTS (SELECT 1 FROM ${from.sql} WHERE ${column.sql} = _row.${shape.pk.sql})`;
    });
  const parents = parenthood.length
    ? session.rows<[string]>(
        `SELECT CAST(_rowid_ AS TEXT) FROM ${shape.sql} AS _row ` +
          `WHERE ${rows.sql} AND (${parenthood.join(" OR ")})`,
        rows.params,
      )
    : [];
  for (const [rowid] of parents) {
    const row = { sql: "_rowid_ = ?", params: [BigInt(rowid)] };
    yield* inLayers(session, table, row, explore(session, table, row), attempt);
  }
  try {
    yield* session.runAside(`DELETE FROM ${shape.sql} WHERE ${rows.sql}`, rows.params);
  } catch (error) {
    if (!(error instanceof ForeignKeyError)) throw error;
    attempt(() => deleteNow(session, table, rows), true);
  }
}

function deleteNow(session: Session, { shape }: Table, { sql, params }: Rows): number {
  return session.run(`DELETE FROM ${shape.sql} WHERE ${sql}`, params).changes;
}

/** Fills `_reached` with the row and what cascades from it, a level at a time. Returns the depth. */
function explore(session: Session, table: Table, row: Rows): number {
  const { shape, relations, deepReferences } = table;
  const add = "INSERT OR IGNORE INTO _reached SELECT";
  const steps = deepReferences.map((reference) => {
    const { from, column, to } = reference;
    const [kind, key] = [literal(from.name), `_row.${from.pk.sql}`];
    const spared = `SELECT 1 FROM _spared WHERE _spared.kind = ${kind} AND _spared.key = +${key}`;
    return (
      `${add} ${kind}, ${key}, _up.depth + 1 FROM _reached AS _up INDEXED BY _levels ` +
      `CROSS JOIN ${from.sql} AS _row ON _row.${column.sql} = _up.key ` +
      `WHERE _up.depth = ? AND _up.kind = ${literal(to.name)} AND ${UNMUTED}` +
      (relations.loops(reference) ? ` AND NOT EXISTS (${spared})` : "")
    );
  });
  session.run("DELETE FROM _reached");
  const root = `${add} ${literal(shape.name)}, ${shape.pk.sql}, 1 FROM ${shape.sql} WHERE ${row.sql}`;
  let depth = 0;
  for (let found = session.run(root, row.params).changes; found; ) {
    if (++depth > MOST_LEVELS) throw tooDeep();
    found = steps.reduce((sum, sql) => sum + session.run(sql, [depth]).changes, 0);
  }
  return depth;
}

function* inLayers(
  session: Session,
  table: Table,
  row: Rows,
  depth: number,
  attempt: Attempt,
): Steps<void> {
  const shapes = new Set(table.deepReferences.map(({ from }) => from));
  for (let level = depth - LAYER; level > 1; level -= LAYER) {
    for (const { sql, name, pk } of shapes) {
      const layer = "SELECT key FROM _reached WHERE depth = ? AND kind = ?";
      const statement = `DELETE FROM ${sql} WHERE ${pk.sql} IN (${layer})`;
      attempt(() => session.run(statement, [level, name]), true);
    }
    yield;
  }
  attempt(() => deleteNow(session, table, row), true);
  yield;
}
