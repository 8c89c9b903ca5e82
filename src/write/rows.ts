// Writes of one row. Rows go between these functions in stored form, and `toRow` decodes the last.

import { show } from "../arguments.js";
import { about, ConflictError, ForeignKeyError } from "../errors.js";
import { type Column, decodeValue } from "../model/column.js";
import { sameJsonText } from "../model/same-json.js";
import { uniqueGroups } from "../model/shape.js";
import type { Stored } from "../model/sql-text.js";
import type { Model, Row } from "../model/types.js";
import {
  completeRow,
  describeLookup,
  type Lookup,
  lookupOf,
  subjectOf,
  type Values,
  withKeyDefaults,
} from "../model/values.js";
import type { Call, Session } from "../pool/session.js";
import type { Bound } from "../predicate/bind.js";
import { matcher } from "../predicate/matcher.js";
import { equalTo, notFound, type Table } from "../schema/table.js";
import { checkMovable, hasNewKey, warnOfNewKey } from "./rekey.js";

export interface Upserted {
  readonly outcome: "created" | "updated" | "unchanged";
  /** The row as it is once written. A key that SQLite assigns is null until then. */
  readonly stored: Stored[];
  readonly write?: Call;
}

/** Decides what an upsert writes, given the row that is stored under its key, if any. */
export type Planner = (table: Table, stored: Stored[] | undefined, values: Values) => Upserted;

export function primaryKey({ shape: { pk } }: Table, stored: readonly Stored[]): Stored {
  const key = stored[pk.index] as string | number | bigint;
  return pk.type === "int64" ? BigInt(key) : key;
}

export function byPrimaryKey(table: Table, key: Stored): Lookup {
  return { columns: [table.shape.pk], params: [key] };
}

/** Decodes a row that was just written, reading it back only where SQLite derives part of it. */
export function toRow<M extends Model>(session: Session, table: Table, stored: Stored[]): Row<M> {
  const derived = table.written.length < stored.length;
  const current = derived && table.fetch(session, byPrimaryKey(table, primaryKey(table, stored)));
  return table.lazyRow(current || stored) as Row<M>;
}

export function insertRow(session: Session, table: Table, values: Values): Stored[] {
  return carryOut(session, table, planInsert(table, values)).stored;
}

export function updateRow(
  session: Session,
  table: Table,
  lookup: Lookup,
  values: Values,
  guard: Bound | undefined,
): Stored[] {
  const stored = table.fetch(session, lookup);
  if (!stored) throw notFound(table, lookup, "Insert it first, or use upsert.");
  if (guard && !matcher(guard)(table.lazyRow(stored))) {
    throw new ConflictError(
      `The ${describeLookup(table.shape, lookup)} does not match the update's guard. ` +
        "Read it again, and retry.",
      subjectOf(table.shape, lookup),
    );
  }
  if (hasNewKey(table, stored, values)) warnOfNewKey(table);
  return carryOut(session, table, planUpdate(table, stored, values, table.shape.mutable)).stored;
}

export function upsertRow(
  session: Session,
  table: Table,
  values: Values,
  plan = planUpsert,
): Upserted {
  const lookup = upsertLookup(table, values);
  if (!lookup) table.checkCurrent(session);
  return carryOut(session, table, plan(table, lookup && table.fetch(session, lookup), values));
}

export function upsertLookup({ shape }: Table, values: Values): Lookup | undefined {
  return lookupOf(shape, withKeyDefaults(shape, values));
}

export const planUpsert: Planner = (table, stored, values) => {
  if (!stored) return planInsert(table, values);
  const { mutable, movable } = table.shape;
  const moves = hasNewKey(table, stored, values);
  if (moves) checkMovable(table, stored, values);
  return planUpdate(table, stored, values, moves ? [...mutable, ...movable] : mutable);
};

function planInsert(table: Table, values: Values): Upserted {
  const { shape, written } = table;
  const stored = completeRow(shape, values);
  const params = written.length < stored.length ? written.map((it) => stored[it.index]) : stored;
  return { outcome: "created", stored, write: { sql: table.insertSql(1), params } };
}

/** Writes only the values that differ, and puts them into `stored`. */
function planUpdate(
  table: Table,
  stored: Stored[],
  values: Values,
  columns: readonly Column[],
): Upserted {
  const changed: Column[] = [];
  for (const column of columns) {
    const value = values[column.index];
    if (value === undefined || isSame(column, stored[column.index] ?? null, value)) continue;
    stored[column.index] = value;
    changed.push(column);
  }
  if (!changed.length) return { outcome: "unchanged", stored };

  for (const column of table.shape.stamps) {
    const last = stored[column.index] as number | string;
    const next = column.type === "int64" ? BigInt(last) + 1n : Number(last) + 1;
    stored[column.index] = column.source === "now" ? Date.now() : next;
    changed.push(column);
  }
  const params = changed.map((column) => stored[column.index]);
  params.push(primaryKey(table, stored));
  return { outcome: "updated", stored, write: { sql: table.updateSql(changed), params } };
}

function carryOut(session: Session, table: Table, planned: Upserted): Upserted {
  const { stored, write } = planned;
  if (!write) return planned;
  const { pk } = table.shape;
  try {
    const { lastInsertRowid } = session.run(write.sql, write.params);
    stored[pk.index] ??=
      pk.type === "int64"
        ? session.value<string>("SELECT CAST(last_insert_rowid() AS TEXT)")
        : lastInsertRowid;
    return planned;
  } catch (error) {
    throw explain(session, table, stored, error);
  }
}

export function isSame(column: Column, stored: Stored, value: Stored): boolean {
  if (stored === value) return true;
  if (stored === null || value === null) return false;
  if (column.codec.document) return sameJsonText(stored, value);
  if (column.type === "bytes") return Buffer.compare(stored as Buffer, value as Buffer) === 0;
  return column.type === "int64" && stored === String(value);
}

/** SQLite does not say which reference failed, nor with which values a key collided. */
function explain(
  session: Session,
  table: Table,
  stored: readonly Stored[],
  error: unknown,
): unknown {
  const { shape, relations } = table;
  const valueIn = (column: Column): Stored => stored[column.index] ?? null;
  const own =
    valueIn(shape.pk) === null
      ? { model: shape.name }
      : subjectOf(shape, byPrimaryKey(table, valueIn(shape.pk)));
  if (error instanceof ConflictError) {
    const message = String((error.cause as Error).message);
    const columns = uniqueGroups(shape).find((it) =>
      message.endsWith(`: ${it.map(({ at }) => at).join(", ")}`),
    );
    if (!columns?.every((column) => column.source === "user")) return about(error, own);
    const lookup = { columns, params: columns.map(valueIn) };
    const taken = describeLookup(shape, lookup);
    return new ConflictError(`The ${taken} exists already. Use other values, or update that row.`, {
      ...(columns === shape.naturalKey ? subjectOf(shape, lookup) : own),
      field: columns.length === 1 ? columns[0]?.name : undefined,
      cause: error.cause,
    });
  }
  if (!(error instanceof ForeignKeyError)) return about(error, own);
  for (const { column, to, must } of relations.from(shape)) {
    const value = valueIn(shape.byName.get(column.name) as Column);
    if (!must || value === null) continue;
    if (session.row(`SELECT 1 FROM ${to.sql} WHERE ${equalTo([to.pk])}`, [value])) continue;
    return new ForeignKeyError(
      `${column.at} is ${show(decodeValue(column, value))}, but there is no such ${to.name}. ` +
        `Insert the ${to.name} first.`,
      { ...own, field: column.name, cause: error.cause },
    );
  }
  return about(error, own);
}
