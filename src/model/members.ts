// A row holds its labels, and its indexed arrays, as JSON. Triggers mirror the members of each in a
// table that is searched by member.
import type { Column } from "./column.js";
import { type SchemaObject, trigger } from "./ddl.js";
import type { Shape } from "./shape.js";
import { literal, quote } from "./sql-text.js";

/** What tells the index of labels from that of an array. */
interface Layout {
  /** Those of its triggers for insert, update and delete. */
  readonly names: readonly [string, string, string];
  /** The table's columns, before `owner`. */
  readonly columns: Readonly<Record<string, string>>;
  /** A query for those columns of each member of `json`, and then `owner`, after the tables in `from`. */
  members(json: string, owner: string, from?: string): string;
  readonly checks: readonly string[];
}

function layoutOf(shape: Shape, column: Column): Layout {
  const { name } = shape;
  if (column.type === "labels") {
    const refusal = literal(`${column.at} must have each name once, with a string as its value`);
    return {
      names: [`_label:${name}`, `_relabel:${name}`, `_unlabel:${name}`],
      columns: { name: "TEXT", value: "TEXT" },
      members: (json, owner, from = "") =>
        `SELECT json_each.key, json_each.atom, ${owner} FROM ${from}json_each(${json})`,
      checks: [
        `SELECT RAISE(ABORT, ${refusal}) FROM json_each(NEW.${column.sql}) ` +
          "GROUP BY key HAVING count(*) > 1 OR type <> 'text'",
      ],
    };
  }
  const field = `${name}(${column.name})`;
  return {
    names: [`_enlist:${field}`, `_relist:${field}`, `_unlist:${field}`],
    columns: { value: "ANY" },
    // SQLite 3.40 ends a string at a NUL, and later versions do not.
    members: (json, owner, from = "") =>
      `SELECT DISTINCT json_each.atom, ${owner} ` +
      `FROM ${from}json_each(replace(${json}, '\\u0000', '\\u0001')) ` +
      "WHERE typeof(json_each.key) = 'integer' AND json_each.type IN ('text', 'integer', 'real')",
    checks: [],
  };
}

/** The value under which an array's index has a member, where it has it exactly. */
export function indexedMember(json: string): string | number | undefined {
  const member: unknown = JSON.parse(json);
  if (typeof member === "string") return /\\u000[01]/.test(json) ? undefined : member;
  return Number.isSafeInteger(member) ? (member as number) : undefined;
}

export function memberTable(shape: Shape, column: Column): string {
  return column.type === "labels"
    ? `_labels:${shape.name}`
    : `_members:${shape.name}(${column.name})`;
}

export function memberIndexDdl(shape: Shape, column: Column): SchemaObject[] {
  const { pk } = shape;
  const { names, columns, members, checks } = layoutOf(shape, column);
  const [onInsert, onUpdate, onDelete] = names;
  const name = memberTable(shape, column);
  const table = quote(name);
  const key = [...Object.keys(columns), "owner"].join(", ");
  const of = (row: string): string => members(`${row}.${column.sql}`, `${row}.${pk.sql}`);
  const add = `INSERT INTO ${table} ${of("NEW")}`;
  const remove = `DELETE FROM ${table} WHERE (${key}) IN (${of("OLD")})`;
  const changed = [column, pk].map(({ sql }) => `OLD.${sql} IS NOT NEW.${sql}`).join(" OR ");
  const definitions = Object.entries({ ...columns, owner: pk.codec.sqlType }).map(
    (definition) => `${definition.join(" ")} NOT NULL`,
  );
  const sql = `CREATE TABLE ${table} (${definitions.join(", ")}, PRIMARY KEY (${key})) STRICT, WITHOUT ROWID`;
  return [
    { type: "table", name, sql },
    trigger(onInsert, `AFTER INSERT ON ${shape.sql}`, [...checks, add]),
    trigger(onUpdate, `AFTER UPDATE ON ${shape.sql} WHEN ${changed}`, [...checks, remove, add]),
    trigger(onDelete, `AFTER DELETE ON ${shape.sql}`, [remove]),
  ];
}

/** Fills an empty index from the rows. */
export function fillMemberIndex(shape: Shape, column: Column): string {
  const { members } = layoutOf(shape, column);
  const all = members(`_row.${column.sql}`, `_row.${shape.pk.sql}`, `${shape.sql} AS _row, `);
  return `INSERT INTO ${quote(memberTable(shape, column))} ${all}`;
}
