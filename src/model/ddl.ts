import { type Column, columnList } from "./column.js";
import { shapesOf } from "./model.js";
import { type Reference, Relations } from "./relations.js";
import { describeIndex, type Index, type Shape } from "./shape.js";
import { literal, NOW, quote } from "./sql-text.js";
import type { Model } from "./types.js";

/** An entry of `sqlite_schema`. */
export interface SchemaObject {
  readonly type: "table" | "index" | "trigger" | "view";
  readonly name: string;
  readonly sql: string;
}

/** The statements that create the models' tables and indexes, referenced tables first. */
export function ddl(models: readonly Model[]): string[] {
  const relations = new Relations(shapesOf(models));
  return relations
    .ordered()
    .flatMap((shape) => [tableDdl(shape, relations), ...indexDdl(shape).map(({ sql }) => sql)]);
}

export function tableDdl(shape: Shape, relations: Relations): string {
  const required = relations.from(shape).filter((reference) => reference.must);
  const lines = shape.columns
    .filter((column) => column.source !== "rowid")
    .map((column) =>
      columnDdl(
        column,
        required.find((reference) => reference.column === column),
      ),
    );
  return `CREATE TABLE ${shape.sql} (\n  ${lines.join(",\n  ")}\n) STRICT`;
}

function columnDdl(column: Column, reference: Reference | undefined): string {
  const { sql, codec } = column;
  const parts = [sql, codec.sqlType];
  if (!column.nullable) parts.push("NOT NULL");
  if (column.tags.flags.has("pk")) parts.push("PRIMARY KEY");
  if (column.expression) {
    // A stored document is never JSON's null: that is SQL's.
    const value = codec.document ? `nullif((${column.expression}), 'null')` : column.expression;
    parts.push(`AS (${value}) VIRTUAL`);
  }
  const initial = initialValue(column);
  if (initial) parts.push(`DEFAULT (${initial})`);
  // Cascades are triggers and not ON DELETE actions, so that they work without +must.
  // The target's key goes unnamed, so that renaming it leaves this table as it is.
  if (reference) parts.push(`REFERENCES ${reference.to.sql}`);
  if (codec.check) {
    // SQLite's message for a failed check is the name of the constraint.
    parts.push(`CONSTRAINT ${quote(`${column.at} must be ${codec.expected}`)}`);
    parts.push(`CHECK (${codec.check(sql)})`);
  }
  return parts.join(" ");
}

/** SQL for the value of a column that an insert leaves out, where that is not null. */
export function initialValue(column: Column): string | undefined {
  if (column.source === "incremented") return "1";
  if (column.source === "now") return NOW;
  return column.default === undefined ? undefined : literal(column.default);
}

/** Ties are ordered by the primary key, so a plain index ends with it. An integer key is there anyway. */
function storedColumns({ pk }: Shape, { unique, columns }: Index): readonly Column[] {
  return unique || pk.type !== "text" || columns.includes(pk) ? columns : [...columns, pk];
}

export function indexDdl(shape: Shape): SchemaObject[] {
  return shape.indexes.map((index) => {
    const name = `_${describeIndex(shape.name, index)}`;
    const create = index.unique ? "CREATE UNIQUE INDEX" : "CREATE INDEX";
    const sql = `${create} ${quote(name)} ON ${shape.sql} (${columnList(storedColumns(shape, index))})`;
    return { type: "index", name, sql };
  });
}

export function trigger(name: string, event: string, steps: readonly string[]): SchemaObject {
  const body = steps.map((step) => `  ${step};\n`).join("");
  return { type: "trigger", name, sql: `CREATE TRIGGER ${quote(name)} ${event} BEGIN\n${body}END` };
}
