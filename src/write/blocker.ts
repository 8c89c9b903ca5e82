import { QueryError } from "../errors.js";
import { type Column, columnList } from "../model/column.js";
import { type Shape, uniqueGroups } from "../model/shape.js";
import type { Stored } from "../model/sql-text.js";
import { lookupOf, type Values } from "../model/values.js";
import type { Session } from "../pool/session.js";
import { equalTo, type Table } from "../schema/table.js";
import { primaryKey } from "./rows.js";

/** How long a chain of computed fields, each made from the last, is followed. */
const MOST_LAYERS = 4;

/** The primary key of another row that has one of this row's unique values, where one can be named. */
export function blockerOf(session: Session, table: Table, values: Values): Stored {
  const { shape } = table;
  const lookup = lookupOf(shape, values);
  const stored = lookup && table.fetch(session, lookup);
  const wanted = shape.columns.map(({ index, initial }) =>
    values[index] === undefined ? (stored ? stored[index] : initial) : values[index],
  );
  const select = `SELECT ${table.whole.projection.sql} FROM ${table.source} WHERE`;
  for (const columns of uniqueGroups(shape)) {
    const [sql, bound] = columns.some(({ expression }) => expression)
      ? [`(${columnList(columns)}) = (${computing(shape, columns)})`, shape.columns]
      : [equalTo(columns), columns];
    try {
      const params = bound.map(({ index }) => wanted[index] ?? null);
      const holder = session.row<Stored[]>(`${select} ${sql}`, params);
      const key = holder && primaryKey(table, holder);
      if (key !== undefined && (!stored || key !== primaryKey(table, stored))) return key;
    } catch (error) {
      // An expression may refuse the old value of another computed field.
      if (!(error instanceof QueryError)) throw error;
    }
  }
  return null;
}

/** Selects some columns of a row whose values are bound, with the computed ones made anew. */
function computing({ columns }: Shape, chosen: readonly Column[]): string {
  const typed = (value: (column: Column) => string): string =>
    columns.map((it) => `CAST((${value(it)}) AS ${it.codec.sqlType}) AS ${it.sql}`).join(", ");
  const layers = Math.min(columns.filter(({ expression }) => expression).length, MOST_LAYERS);
  let row = `SELECT ${typed(() => "?")}`;
  for (let layer = 0; layer < layers; layer++) {
    row = `SELECT ${typed(({ expression, sql }) => expression ?? sql)} FROM (${row})`;
  }
  return `SELECT ${columnList(chosen)} FROM (${row})`;
}
