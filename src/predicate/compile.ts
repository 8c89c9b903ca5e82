import { isUint8Array } from "node:util/types";
import type { Column } from "../model/column.js";
import { labelTable } from "../model/label-index.js";
import type { Shape } from "../model/shape.js";
import { chain, hex, quote, type Stored } from "../model/sql-text.js";
import type { Bound } from "./bind.js";
import { type Counter, chooseDriver } from "./driver.js";
import { dependsOnVersion } from "./like.js";
import type { LabelTerm } from "./node.js";

export interface Clause {
  readonly sql: string;
  readonly params: Stored[];
}

/** Runs a query that gives one number. */
export type Ask = (sql: string, params: Stored[]) => number;

/** The alias that a compiled predicate expects its table to have. No model can have this name. */
export const ROW = "_row";

/**
 * A WHERE condition with every value bound. A term may give NULL where it means false, which is
 * sound because NOT, the one operator that could tell them apart, is compiled as IS NOT TRUE.
 * `limited` says that the query wants only its first rows, in primary key order.
 */
export function compile(shape: Shape, predicate: Bound, ask: Ask, limited = false): Clause {
  const compiler = new Compiler(shape, ask);
  const sql = compiler.all(predicate.op === "and" ? predicate.terms : [predicate], true, limited);
  return { sql, params: compiler.params };
}

class Compiler {
  readonly params: Stored[] = [];

  constructor(
    private readonly shape: Shape,
    private readonly ask: Ask,
  ) {}

  /** `searching`: the terms may be what finds the rows, and not only a check on rows found. */
  all(terms: readonly Bound[], searching: boolean, limited = false): string {
    if (!terms.length) return "1";
    const driver = searching ? chooseDriver(this.shape, terms, this.#count, limited) : undefined;
    const compiled = terms.map((term) =>
      this.#term(term, term === driver || (searching && !driver && term.op === "or")),
    );
    return `(${chain(compiled, "AND")})`;
  }

  readonly #count: Counter = (term, most) => {
    const inner = new Compiler(this.shape, this.ask);
    const source =
      term.op === "label"
        ? inner.#labelSearch(term.term)
        : `FROM ${this.shape.sql} WHERE ${inner.#term(term, false)}`;
    return this.ask(`SELECT count(*) FROM (SELECT 1 ${source} LIMIT ${most})`, inner.params);
  };

  #term(term: Bound, searching: boolean): string {
    switch (term.op) {
      case "and":
        return this.all(term.terms, searching);
      case "or": {
        const compiled = term.terms.map((member) => this.#term(member, searching));
        return compiled.length ? `(${chain(compiled, "OR")})` : "0";
      }
      case "not":
        return `(${this.#term(term.term, false)}) IS NOT 1`;
      case "value":
        if (term.value === null) return `${term.column.sql} IS NULL`;
        return `${term.column.sql} ${term.is} ${this.#param(term.value)}`;
      case "field":
        return `${term.column.sql} ${term.is === "=" ? "IS" : term.is} ${term.other.sql}`;
      case "in": {
        const { sql, type } = term.column;
        const values = term.values.filter((value) => value !== null);
        const test = this.#among(sql, values, type === "real");
        return values.length < term.values.length ? `(${test} OR ${sql} IS NULL)` : test;
      }
      case "like":
        if (dependsOnVersion(term.text))
          return `_like(${term.column.sql}, ${this.#param(term.text)})`;
        return `${term.column.sql} LIKE ${this.#param(term.text)}`;
      case "startsWith": {
        // No UTF-8 text holds the byte 0xFF, so this bound is above all that has the prefix.
        const above = Buffer.concat([Buffer.from(term.text), Buffer.of(0xff)]);
        const from = `${term.column.sql} >= ${this.#param(term.text)}`;
        return `(${from} AND ${term.column.sql} < CAST(${this.#param(above)} AS TEXT))`;
      }
      case "has":
        return `_has(${term.column.sql}, ${this.#param(term.text)})`;
      case "label":
        return this.#label(term.column, term.term, searching);
    }
  }

  #label(labels: Column, term: LabelTerm, searching: boolean): string {
    const pk = `${ROW}.${this.shape.pk.sql}`;
    if (searching) return `${pk} IN (SELECT owner ${this.#labelSearch(term)})`;
    if (term.op === "labelIn") return `(SELECT 1 ${this.#labelSearch(term)} AND owner = ${pk})`;
    // Without a value the index cannot be probed for one owner, so read the row's own labels.
    return `(SELECT 1 FROM json_each(${ROW}.${labels.sql}) WHERE ${this.#labelTest("key", term)})`;
  }

  #labelSearch(term: LabelTerm): string {
    return `FROM ${quote(labelTable(this.shape))} WHERE ${this.#labelTest("name", term)}`;
  }

  #labelTest(nameColumn: string, term: LabelTerm): string {
    const named = `${nameColumn} = ${this.#param(term.name)}`;
    if (term.op === "labelExists") return named;
    if (term.op === "labelIn") return `${named} AND ${this.#among("value", term.values, false)}`;
    const is = term.op === "labelAbove" ? ">" : "<";
    return `${named} AND _label_integer(value) ${is} ${this.#param(term.bound)}`;
  }

  /** One JSON parameter carries any number of values, in one prepared statement. */
  #among(column: string, values: readonly NonNullable<Stored>[], reals: boolean): string {
    const [first] = values;
    if (first === undefined) return "0";
    if (values.length === 1) return `${column} = ${this.#param(first)}`;
    const items = values.map((value) => {
      if (isUint8Array(value)) return `"${hex(value)}"`;
      if (typeof value === "string") return JSON.stringify(value);
      return reals ? (value as number).toExponential() : String(value);
    });
    const item = isUint8Array(first) ? "unhex(_item.atom)" : "_item.atom";
    return `${column} IN (SELECT ${item} FROM json_each(${this.#param(`[${items.join()}]`)}) AS _item)`;
  }

  #param(value: Stored): string {
    this.params.push(value);
    return "?";
  }
}
