import { show } from "../../arguments.js";
import { NotFoundError, QueryError, TooManyRowsError } from "../../errors.js";
import type { Stored } from "../../model/sql-text.js";
import type { FieldDefinition, Model, Row } from "../../model/types.js";
import { Spool } from "../../pool/spool.js";
import type { Context, Reading } from "../context.js";
import { type Decoding, decodingAs, firstColumn, plainRows } from "./decoding.js";
import { type RawStatement, running } from "./statement.js";
import { nameAt, outerWords, targetOf } from "./tokens.js";
import type { Decoded, Query } from "./types.js";

type Decode<T> = (row: Stored[]) => T;

/** Pragmas that take an argument and still only report. */
const REPORTS =
  /^(table_(x?info|list)|index_(x?info|list)|foreign_key_(list|check)|(integrity|quick)_check)$/;
/** Pragmas that act though they take none. */
const ACTIONS = /^(optimize|wal_checkpoint|incremental_vacuum|shrink_memory)$/;

function onlyReads(sql: string): boolean {
  // The one table-valued function that writes.
  if (/pragma_optimize/i.test(sql)) return false;
  const words = outerWords(sql);
  const [verb = "", ...rest] = words;
  if (verb === "explain") return !rest.includes("pragma");
  if (verb === "with") return targetOf(words) === undefined;
  if (verb !== "pragma") return verb === "select" || verb === "values";
  const name = nameAt(words, 1);
  return REPORTS.test(name) || !(ACTIONS.test(name) || rest.includes("=") || rest.includes("("));
}

export class RawQuery<T> implements Query<T> {
  readonly #context: Context;
  readonly #reading: Reading;
  readonly #statement: RawStatement;
  readonly #decoding: Decoding;

  constructor(context: Context, reading: Reading, statement: RawStatement, decoding = plainRows) {
    this.#context = context;
    this.#reading = reading;
    this.#statement = statement;
    this.#decoding = decoding;
  }

  pluck<Value>(): Query<Value> {
    return new RawQuery(this.#context, this.#reading, this.#statement, firstColumn);
  }

  as<M extends Model>(model: M): Query<Row<M>>;
  as<Parts extends Readonly<Record<string, Model | FieldDefinition>>>(
    parts: Parts,
  ): Query<Decoded<Parts>>;
  as(shape: unknown): Query<unknown> {
    const decoding = decodingAs(this.#context.tables, shape);
    return new RawQuery(this.#context, this.#reading, this.#statement, decoding);
  }

  all(): T[] {
    return this.#take(Infinity);
  }

  first(): T | undefined {
    return this.#take(1)[0];
  }

  one(): T {
    const rows = this.#take(2);
    if (rows.length === 1) return rows[0] as T;
    const query = `The query ${show(this.#statement.sql)}`;
    if (!rows.length)
      throw new NotFoundError(`${query} found no row. Use first where that can be.`);
    throw new TooManyRowsError(`${query} found more than one row. Narrow it, or use first or all.`);
  }

  [Symbol.iterator](): Iterator<T> {
    const [spool, decode] = this.#run((rows) =>
      new Spool<Stored[]>(this.#context.scratch).fill(rows),
    );
    return spool.drain(decode);
  }

  #take(most: number): T[] {
    const [taken, decode] = this.#run((rows) => {
      const some: Stored[][] = [];
      for (const row of rows) if (some.push(row) === most) break;
      return some;
    });
    return taken.map(decode);
  }

  #run<Rows>(collect: (rows: Iterable<Stored[]>) => Rows): [Rows, Decode<T>] {
    const { sql, params } = this.#statement;
    return this.#reading((session) => {
      const [rows, columns] = running(this.#statement, () => {
        if (!onlyReads(sql) || !session.resultColumns(sql)) {
          throw new QueryError(
            `query cannot run ${show(sql)}: it only reads. Use execute to write.`,
          );
        }
        // Columns are asked for last, as SQLite prepares a statement anew after a schema change.
        return [collect(session.iterate(sql, params, true)), session.resultColumns(sql)];
      });
      return [rows, this.#decoding(columns ?? [], session) as Decode<T>];
    });
  }
}
