// The two ways in which rows leave SQLite: as an array of columns, or as JSON text.
import type { Decode } from "./codecs.js";
import type { Column } from "./column.js";
import { chain } from "./sql-text.js";

export type AnyRow = Record<string, unknown>;

/** Makes a row from the values that begin at `offset`. */
export type Builder = (values: readonly unknown[], offset: number) => AnyRow;

/** Selects columns as they are stored. */
export interface Projection {
  readonly sql: string;
  readonly build: Builder;
}

/** Where among a row's JSON values a column is: that value itself, or a member of it. */
export interface Place {
  readonly slot: number;
  readonly member?: number;
}

/**
 * Selects a row as comma-separated JSON values: arrays of its scalar cells, then one for each
 * document. Fields go in the order of their names. The journal holds rows in this form, so it is
 * part of the file format.
 */
export interface Image {
  /** How many JSON values a row takes. */
  readonly width: number;
  /** `part` gives the SQL of a scalar's cell, or of a document's JSON text. */
  sql(part: (column: Column) => string): string;
  place(column: Column): Place;
  /** Makes rows of some of the columns. */
  builder(columns: readonly Column[]): Builder;
}

/** SQLite 3.40 passes a function 127 arguments at most. */
const GROUP = 100;

/** A 64-bit integer is selected as text, since the driver would round it to a double. */
export function storedList(columns: readonly Column[]): string {
  return columns
    .map(({ sql, type }) => (type === "int64" ? `CAST(${sql} AS TEXT)` : sql))
    .join(", ");
}

export function project(columns: readonly Column[]): Projection {
  return {
    sql: storedList(columns),
    build: builder(columns, (column, index) => [`[at + ${index}]`, column.codec.decode]),
  };
}

export function inNameOrder(columns: readonly Column[]): Column[] {
  return columns.toSorted((a, b) => (a.name < b.name ? -1 : 1));
}

export function image(columns: readonly Column[]): Image {
  const sorted = inNameOrder(columns);
  const scalars = sorted.filter((column) => !column.codec.document);
  const documents = sorted.filter((column) => column.codec.document);
  const groups = Array.from({ length: Math.ceil(scalars.length / GROUP) }, (_, group) =>
    scalars.slice(group * GROUP, (group + 1) * GROUP),
  );
  const place = (column: Column): Place => {
    if (column.codec.document) return { slot: groups.length + documents.indexOf(column) };
    const index = scalars.indexOf(column);
    return { slot: Math.floor(index / GROUP), member: index % GROUP };
  };
  return {
    width: groups.length + documents.length,
    sql(part) {
      const arrays = groups.map((group) => `json_array(${group.map(part).join(", ")})`);
      return chain([...arrays, ...documents.map(part)], "|| ',' ||");
    },
    place,
    builder: (chosen) =>
      builder(chosen, (column) => {
        const { slot, member } = place(column);
        if (member === undefined) return [`[at + ${slot}]`];
        return [`[at + ${slot}][${member}]`, column.codec.decodeCell];
      }),
  };
}

/** A column's own value, for `Image.sql`. */
export function partOf(prefix: string, column: Column): string {
  const { codec, type, source, nullable } = column;
  const sql = prefix + column.sql;
  if (codec.document) return nullable ? `ifnull(${sql}, 'null')` : sql;
  // Text made by a JSON function would enter `json_array` as JSON, not as a string.
  if (type === "text" && (prefix !== "" || source === "computed")) return `${sql} || ''`;
  return codec.cell?.(sql) ?? sql;
}

/**
 * Compiles an object literal, which V8 fills much faster than a loop over field names. Names are the
 * only outside text in the code, and they are JSON strings that cannot be `__proto__`.
 */
function builder(
  columns: readonly Column[],
  locate: (column: Column, index: number) => [subscript: string, decode?: Decode],
): Builder {
  const places = columns.map(locate);
  const members = places.map(([subscript, decode], index) => {
    const value = `values${subscript}`;
    const decoded = decode ? `${value} === null ? null : decode${index}(${value})` : value;
    return `${JSON.stringify(columns[index]?.name)}: ${decoded}`;
  });
  const decoders = places.map((_, index) => `decode${index}`);
  const make = new Function(...decoders, `return (values, at) => ({ ${members.join(", ")} });`);
  return make(...places.map(([, decode]) => decode));
}
