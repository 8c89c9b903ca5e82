import type { FieldDefinition, Model, Row } from "../../model/types.js";

/** Raw SQL: a string, a `sql` template, or a query compiled by Kysely or Drizzle. */
export type Statement =
  | string
  | { readonly sql: string; readonly params: readonly unknown[] }
  | { readonly sql: string; readonly parameters: readonly unknown[] };

/** The values for a string statement's `?` marks, or for its `:named` ones. */
export type Params = readonly unknown[] | Readonly<Record<string, unknown>>;

/** Spelled out with exported types alone, so that a generic caller's declarations can name it. */
export type Decoded<Parts> = {
  -readonly [K in keyof Parts]: Parts[K] extends Model
    ? Row<Parts[K]>
    : Parts[K] extends FieldDefinition<infer Value>
      ? Value
      : never;
} & {};

/** A raw query. It runs each time that rows are asked for, and iterates in bounded memory. */
export interface Query<T> extends Iterable<T> {
  all(): T[];
  /** The first row, or `undefined`. */
  first(): T | undefined;
  /** The only row, or a `NotFoundError` or `TooManyRowsError`. */
  one(): T;
  /** Gives each row's first column. */
  pluck<Value = unknown>(): Query<Value>;
  /** Decodes the columns as a model's fields. */
  as<M extends Model>(model: M): Query<Row<M>>;
  /**
   * Decodes columns by fields, and nests the columns of each model of a join.
   * @example .as({ host: text(), n: int() })
   * @example .as({ vm: VM, host: Host })
   */
  as<Parts extends Readonly<Record<string, Model | FieldDefinition>>>(
    parts: Parts,
  ): Query<Decoded<Parts>>;
}
