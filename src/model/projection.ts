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

/**
 * Selects a row as comma-separated JSON values: arrays of its scalar cells, then each stored JSON
 * text as it is. Fields go in the order of their names. The journal holds rows in this form, so it
 * is part of the file format.
 */
export interface Image {
  /** How many JSON values a row takes. */
  readonly width: number;
  /** Where among them the stored JSON texts begin. */
  readonly firstDocument: number;
  sql(scalar: (column: Column) => string, document: (column: Column) => string): string;
  readonly build: Builder;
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
  return {
    width: groups.length + documents.length,
    firstDocument: groups.length,
    sql(scalar, document) {
      const cell = (column: Column): string =>
        column.codec.cell?.(scalar(column)) ?? scalar(column);
      const arrays = groups.map((group) => `json_array(${group.map(cell).join(", ")})`);
      return chain([...arrays, ...documents.map(document)], "|| ',' ||");
    },
    build: builder(columns, (column) => {
      if (column.codec.document) return [`[at + ${groups.length + documents.indexOf(column)}]`];
      const place = scalars.indexOf(column);
      return [`[at + ${Math.floor(place / GROUP)}][${place % GROUP}]`, column.codec.decodeCell];
    }),
  };
}

/** For `Image.sql`: text made by a JSON function would enter `json_array` as JSON, not as a string. */
export function scalarOf(prefix: string, column: Column): string {
  const mayBeMarked = column.type === "text" && (prefix !== "" || column.source === "computed");
  return `${prefix}${column.sql}${mayBeMarked ? " || ''" : ""}`;
}

export function documentOf(prefix: string, column: Column): string {
  return column.nullable ? `ifnull(${prefix}${column.sql}, 'null')` : prefix + column.sql;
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
