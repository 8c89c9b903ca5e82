// The first rows of an order. They cost about the lesser of fetching the matches of the rarest term
// and walking an index until the page is full. Which that is shows only on the way, so the walk goes
// in stretches that double, and before each the other ways are counted as far as it has come.
import { decodeValue } from "../model/column.js";
import { storedList } from "../model/projection.js";
import type { Index } from "../model/shape.js";
import type { Stored } from "../model/sql-text.js";
import type { Session } from "../pool/session.js";
import { type Clause, combine, ROW, wrap } from "../predicate/compile.js";
import {
  ANY,
  compare,
  hasNull,
  hull,
  isSingle,
  NOT_NULL,
  only,
  onward,
} from "../predicate/ranges.js";
import type { Table } from "../schema/table.js";
import {
  beyond,
  conditionBy,
  type Order,
  orderBy,
  type SortKey,
  testsAfter,
} from "./statements.js";
import { isImpossible, narrow, rangeOn, type Term, type Terms } from "./terms.js";
import { includes, indexWay, memberWay, rarestBelow, rarestOf, type Way, waysFor } from "./ways.js";

/** What is walked: an index, or the owners of one member, which are in key order. */
type Path = Index | Term;

/** Reads the rows of a statement, given from its FROM on, and says how many there were. */
export type Take = (statement: Clause) => number;

const SHORTEST_STRETCH = 32;
/** Counting an entry costs a small part of visiting a row, so the count may run this far ahead. */
const LOOKAHEAD = 4;

export class Walk {
  hasRead = false;
  /** About how many rows have been visited. */
  #spent = 0;
  /** The last statement, where the offset took all its rows and it is not yet known how many. */
  #passed: Clause | undefined;

  constructor(
    private readonly session: Session,
    private readonly table: Table,
    private readonly take: Take,
    private offset: number,
    private limit: number,
  ) {}

  /** Takes the rows that match, in order, from after the row with the values `after`. */
  run(terms: Terms, order: Order, after?: readonly Stored[]): void {
    const [key] = order;
    if (!this.limit) return;
    // Ties on the last key, which is the primary one, are the cursor's own row.
    const from =
      key && after ? onward(after[0] ?? null, key.descending, order.length > 1) : undefined;
    const left = key && from ? narrow(terms, key.column, from) : terms;
    const cursor = order.length > 1 ? after : undefined;
    if (isImpossible(left)) return;

    const ranges = key && rangeOn(left, key.column)?.ranges;
    if (key && isSingle(ranges)) {
      const tied = cursor && compare(ranges?.[0]?.[0].value as Stored, cursor[0] ?? null) === 0;
      this.run(left, order.slice(1), tied ? cursor.slice(1) : undefined);
      return;
    }
    const ways = waysFor(this.table, left);
    const paths = key ? this.#pathsFor(left, key) : [];
    if (!key || !paths.length) {
      this.#fetch(rarestOf(this.session, ways), left, order, cursor);
      return;
    }
    const best = this.#along(paths[0] as Path, left);
    const rivals = ways.filter((way) => !includes(best, way));
    if (!rivals.length && !cursor && this.#givesOrder(paths[0] as Path, best, left, order)) {
      this.#follow(paths[0] as Path, left, order);
      return;
    }
    // Where the path itself is short, one statement does for all its parts.
    const candidates = best.uses.some((it) => terms.includes(it)) ? [best, ...rivals] : rivals;
    const cap = Math.max(3 * this.#need(), SHORTEST_STRETCH);
    if (!this.#fetchIfBelow(cap, candidates, left, order, cursor))
      this.#split(paths, left, order, cursor);
  }

  /** Sets apart what no one search of an index gives: the cursor's ties, and nulls beside values. */
  #split(paths: readonly Path[], terms: Terms, order: Order, cursor?: readonly Stored[]): void {
    const { column, descending } = order[0] as SortKey;
    if (cursor) {
      const [value = null] = cursor;
      this.run(narrow(terms, column, only(value)), order, cursor);
      this.run(narrow(terms, column, onward(value, descending, false)), order);
    } else if (column.nullable && hasNull(rangeOn(terms, column)?.ranges ?? ANY)) {
      const parts = descending ? [NOT_NULL, only(null)] : [only(null), NOT_NULL];
      for (const part of parts) this.run(narrow(terms, column, part), order);
    } else {
      this.#inStretches(paths, terms, order);
    }
  }

  #inStretches(paths: readonly Path[], all: Terms, order: Order): void {
    const key = order[0] as SortKey;
    const { column, descending } = key;
    const start = { spent: this.#spent, need: this.#need() };
    for (let terms = all; this.limit && !isImpossible(terms); ) {
      const [walked, need] = [this.#spent - start.spent, this.#need()];
      if (walked) {
        const expected = (need * walked) / (start.need - need);
        const cap = Math.ceil(Math.min(expected, LOOKAHEAD * walked));
        if (this.#fetchIfBelow(cap, waysFor(this.table, terms), terms, order)) return;
      }
      const length = Math.max(2 * need, walked, SHORTEST_STRETCH);
      const [path, end] = this.#farthest(paths, terms, key, length);
      this.#spent += length;
      if (end === undefined) {
        this.#follow(path, terms, order);
        return;
      }
      // There may be any number of ties on the stretch's last value, so they are a walk of their own.
      const ties = order.length > 1;
      this.#follow(path, narrow(terms, column, onward(end, !descending, !ties)), order);
      if (ties) this.run(narrow(terms, column, only(end)), order);
      terms = narrow(terms, column, onward(end, descending, false));
    }
  }

  /** What gives rows in the key's order, with those first that search by the most terms. */
  #pathsFor(terms: Terms, { column }: SortKey): Path[] {
    const { indexes, shape } = this.table;
    const isOpen = (it: Index["columns"][number]): boolean => !isSingle(rangeOn(terms, it)?.ranges);
    const paths: Path[] = indexes.filter(({ columns }) => columns.find(isOpen) === column);
    for (const term of column === shape.pk ? terms : []) {
      if (term.kind === "member" && term.search.listed === 1) paths.push(term);
    }
    if (paths.length < 2) return paths;
    const ways = paths
      .map((path) => ({ path, way: this.#along(path, terms) }))
      .sort(
        (a, b) => b.way.uses.length - a.way.uses.length || a.way.order.length - b.way.order.length,
      );
    return ways
      .filter(
        ({ way }, at) => !ways.some((other, before) => before < at && includes(other.way, way)),
      )
      .map(({ path }) => path);
  }

  #along(path: Path, terms: Terms): Way {
    const { table } = this;
    return "columns" in path
      ? indexWay(table, path, terms)
      : (memberWay(table, path, terms) as Way);
  }

  /** Whether no rows along the path need sorting. */
  #givesOrder(path: Path, way: Way, terms: Terms, order: Order): boolean {
    const keys = order.filter(({ column }) => !isSingle(rangeOn(terms, column)?.ranges));
    const distinct = "columns" in path && path.unique && !path.columns.some((it) => it.nullable);
    return (
      way.order.length > 0 &&
      keys
        .slice(0, distinct ? way.order.length : undefined)
        .every((it, at) => it.column === way.order[at] && it.descending === keys[0]?.descending)
    );
  }

  /** The path that gets farthest in `length` entries, and the value there, unless it ends before. */
  #farthest(
    paths: readonly Path[],
    terms: Terms,
    key: SortKey,
    length: number,
  ): [Path, Stored | undefined] {
    const { column, descending } = key;
    const known = rangeOn(terms, column);
    const spanned = known
      ? narrow(
          terms.filter((it) => it !== known),
          column,
          hull(known.ranges),
        )
      : terms;
    let farthest: [Path, Stored] | undefined;
    for (const path of paths) {
      const [entries] = this.#along(path, spanned).search(this.session).entries?.() ?? [];
      const field = "columns" in path ? column : { ...column, sql: "owner" };
      const found =
        entries &&
        this.session.value<Stored | undefined>(
          `SELECT ${storedList([field])} ${entries.sql} ORDER BY ${field.sql}${descending ? " DESC" : ""} ` +
            "LIMIT 1 OFFSET CAST(? AS INTEGER)",
          [...entries.params, length],
        );
      if (found === undefined) return [path, undefined];
      const end = column.type === "int64" ? (decodeValue(column, found) as bigint) : found;
      if (!farthest || compare(end, farthest[1]) * (descending ? -1 : 1) > 0)
        farthest = [path, end];
    }
    return farthest as [Path, Stored];
  }

  #fetchIfBelow(
    cap: number,
    ways: readonly Way[],
    terms: Terms,
    order: Order,
    cursor?: readonly Stored[],
  ): boolean {
    const [rarest, entries] = rarestBelow(this.session, ways, cap);
    if (!rarest) return false;
    this.#spent += entries;
    this.#fetch(rarest, terms, order, cursor);
    return true;
  }

  #fetch(way: Way | undefined, terms: Terms, order: Order, cursor?: readonly Stored[]): void {
    const tests = [conditionBy(this.session, this.table, terms, way)];
    if (cursor) tests.push(beyond(order, cursor));
    this.#read(
      wrap(`FROM ${this.table.source} WHERE `, combine(tests, "AND")),
      orderBy(order, way),
    );
  }

  /** SQLite would list all of a member's owners before it read the first, unless they are joined. */
  #follow(path: Path, terms: Terms, order: Order): void {
    if (isImpossible(terms)) return;
    const way = this.#along(path, terms);
    if ("columns" in path) {
      this.#fetch(way, terms, order);
      return;
    }
    const { source, shape } = this.table;
    const search = way.search(this.session);
    const owners = search.entries?.()[0] as Clause;
    const tests = combine(testsAfter(this.table, terms, way, search), "AND");
    const sql =
      `FROM (SELECT owner AS _owner ${owners.sql}) CROSS JOIN ${source} ` +
      `WHERE ${ROW}.${shape.pk.sql} = _owner AND ${tests.sql}`;
    const params = [...owners.params, ...tests.params];
    this.#read({ sql, params }, ` ORDER BY _owner${order[0]?.descending ? " DESC" : ""}`);
  }

  #read(rows: Clause, sorting: string): void {
    this.#need();
    // With a bare parameter here, SQLite would plan the statement anew for each run.
    const taken = this.take({
      sql: `${rows.sql}${sorting} LIMIT CAST(? AS INTEGER) OFFSET CAST(? AS INTEGER)`,
      params: [...rows.params, this.limit, this.offset],
    });
    this.hasRead = true;
    this.limit -= taken;
    if (taken) this.offset = 0;
    else if (this.offset) this.#passed = rows;
  }

  /** How many more rows must be found. */
  #need(): number {
    const passed = this.#passed;
    this.#passed = undefined;
    if (passed)
      this.offset -= this.session.value<number>(`SELECT count(*) ${passed.sql}`, passed.params);
    return this.offset + this.limit;
  }
}
