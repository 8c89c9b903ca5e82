import { ConflictError, ForeignKeyError } from "../errors.js";
import { chain, type Stored } from "../model/sql-text.js";
import { completeRow, encodeRows, type Values } from "../model/values.js";
import type { Session } from "../pool/session.js";
import { weigh } from "../pool/spool.js";
import type { Bound } from "../predicate/bind.js";
import { type Clause, ROW } from "../predicate/compile.js";
import { where } from "../read/select.js";
import type { Table } from "../schema/table.js";
import { inAnyOrder } from "./references.js";
import { insertRow, upsertRow } from "./rows.js";

const CHUNK_ROWS = 500;
const CHUNK_BYTES = 4 * 1024 * 1024;
const MOST_PARAMETERS = 32_766;

/**
 * Inserts a chunk of rows with one statement, since SQLite copies each page that a statement
 * touches. The rest go one by one, as do the rows of a chunk that fails, to find the one at fault.
 */
export function insertMany(session: Session, table: Table, rows: Iterable<unknown>): number {
  const size = Math.min(CHUNK_ROWS, Math.floor(MOST_PARAMETERS / table.written.length));
  return inAnyOrder(session, table, (attempt) => {
    const chunk: Values[] = [];
    let inserted = 0;
    let bytes = 0;
    const flush = (): void => {
      if (chunk.length < size || !tryChunk(session, table, chunk)) {
        for (const values of chunk) attempt(() => insertRow(session, table, values));
      }
      inserted += chunk.length;
      chunk.length = bytes = 0;
    };
    for (const values of encodeRows(table.shape, rows)) {
      bytes += weigh(values);
      if (chunk.push(values) === size || bytes > CHUNK_BYTES) flush();
    }
    flush();
    return inserted;
  });
}

function tryChunk(session: Session, table: Table, chunk: readonly Values[]): boolean {
  const params: unknown[] = [];
  for (const values of chunk) {
    const stored = completeRow(table.shape, values);
    for (const { index } of table.written) params.push(stored[index]);
  }
  try {
    session.run(table.insertSql(chunk.length), params);
    return true;
  } catch (error) {
    if (error instanceof ConflictError || error instanceof ForeignKeyError) return false;
    throw error;
  }
}

export function upsertMany(session: Session, table: Table, rows: Iterable<unknown>): number {
  return inAnyOrder(session, table, (attempt) => {
    let changed = 0;
    for (const values of encodeRows(table.shape, rows)) {
      if (attempt(() => upsertRow(session, table, values)).outcome !== "unchanged") changed++;
    }
    return changed;
  });
}

export function updateWhere(session: Session, table: Table, scope: Bound, values: Values): number {
  const { shape } = table;
  table.checkCurrent(session);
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
  const matching = where(session, shape, scope);
  const sql =
    `UPDATE ${shape.sql} AS ${ROW} SET ${sets.join(", ")} ` +
    `WHERE ${matching.sql} AND NOT (${chain(same, "AND")})`;
  return session.run(sql, [...setParams, ...matching.params, ...params]).changes;
}

export function deleteWhere(session: Session, table: Table, scope: Bound): number {
  table.checkCurrent(session);
  return deleteMatching(session, table, where(session, table.shape, scope));
}

export function deleteMatching(session: Session, table: Table, { sql, params }: Clause): number {
  const matching = `FROM ${table.shape.sql} AS ${ROW} WHERE ${sql}`;
  // SQLite's own count leaves out a matching row that a cascade reached before its turn.
  const counted = table.cascadesIntoItself
    ? session.value<number>(`SELECT count(*) ${matching}`, params)
    : undefined;
  const { changes } = session.run(`DELETE ${matching}`, params);
  return counted ?? changes;
}
