// A row holds its labels as JSON. Triggers mirror them in a table that is searched by label.
import type { Column } from "./column.js";
import { type SchemaObject, trigger } from "./ddl.js";
import type { Shape } from "./shape.js";
import { literal, quote } from "./sql-text.js";

export function labelTable(shape: Shape): string {
  return `_labels:${shape.name}`;
}

export function labelIndexDdl(shape: Shape): SchemaObject[] {
  const { labels, pk } = shape;
  if (!labels) return [];
  const name = labelTable(shape);
  const table = quote(name);
  const refusal = literal(`${labels.at} must have each name once, with a string as its value`);
  const check =
    `SELECT RAISE(ABORT, ${refusal}) FROM json_each(NEW.${labels.sql}) ` +
    "GROUP BY key HAVING count(*) > 1 OR type <> 'text'";
  const add = `INSERT INTO ${table} SELECT key, atom, NEW.${pk.sql} FROM json_each(NEW.${labels.sql})`;
  const remove =
    `DELETE FROM ${table} WHERE (name, value, owner) IN ` +
    `(SELECT key, atom, OLD.${pk.sql} FROM json_each(OLD.${labels.sql}))`;
  const changed = [labels, pk].map(({ sql }) => `OLD.${sql} <> NEW.${sql}`).join(" OR ");
  const sql =
    `CREATE TABLE ${table} (name TEXT NOT NULL, value TEXT NOT NULL, ` +
    `owner ${pk.codec.sqlType} NOT NULL, PRIMARY KEY (name, value, owner)) STRICT, WITHOUT ROWID`;
  return [
    { type: "table", name, sql },
    trigger(`_label:${shape.name}`, `AFTER INSERT ON ${shape.sql}`, [check, add]),
    trigger(`_relabel:${shape.name}`, `AFTER UPDATE ON ${shape.sql} WHEN ${changed}`, [
      check,
      remove,
      add,
    ]),
    trigger(`_unlabel:${shape.name}`, `AFTER DELETE ON ${shape.sql}`, [remove]),
  ];
}

/** Fills an empty label table from the rows. */
export function fillLabelIndex(shape: Shape, labels: Column): string {
  return (
    `INSERT INTO ${quote(labelTable(shape))} SELECT _label.key, _label.atom, _row.${shape.pk.sql} ` +
    `FROM ${shape.sql} AS _row, json_each(_row.${labels.sql}) AS _label`
  );
}
