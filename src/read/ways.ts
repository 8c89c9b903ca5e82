// The ways in which indexes can find the candidates for a list of terms. SQLite cannot choose among
// them: it knows nothing of how common a value is. So they are counted, and it is left only one.
import type { Column } from "../model/column.js";
import type { Index } from "../model/shape.js";
import type { Session } from "../pool/session.js";
import {
  alternatives,
  type Clause,
  clause,
  combine,
  paramsOf,
  ROW,
  wrap,
} from "../predicate/compile.js";
import { hasNull, isPoint, isSingle } from "../predicate/ranges.js";
import type { Table } from "../schema/table.js";
import { type ChoiceTerm, narrow, rangeOn, type Term, type Terms } from "./terms.js";

export interface Way {
  /** The terms that it searches by. */
  readonly uses: readonly Term[];
  /** The fields by which its rows are in order. */
  readonly order: readonly Column[];
  /** How many values its search binds. */
  readonly values: number;
  /** A bound on its rows that needs no counting. */
  readonly most?: number;
  /** How many index entries it reads, counting no further than `most`. */
  count(session: Session, most: number): number;
  search(session: Session): Search;
}

/** A way in SQL. */
export interface Search {
  /** Whether the rows that it finds need no test of the terms that it uses. */
  readonly exact: boolean;
  /** The condition on `ROW` by which SQLite finds them. */
  readonly condition: Clause;
  /** `FROM … WHERE …` of index entries, one for each row, where there are such. */
  readonly entries?: () => readonly Clause[];
  /** Queries for their rowids. */
  rowids(): Clause[];
}

/** An index is searched once for each combination of the values that its fields are given. */
const MOST_COMBINATIONS = 10_000;
/** SQLite joins 500 selects at most. */
const MOST_SELECTS = 400;
/** SQLite binds 32,766 values at most, and the test of the rows may take 20,000. */
const MOST_VALUES = 10_000;
const FEW_BRANCHES = 3;
const FIRST_ROUND = 64;
/** Fetching this many rows costs about as much as counting another way. */
const FEW = 6;

/** The ways that search by some term, but for those that another does all the work of. */
export function waysFor(table: Table, terms: Terms): Way[] {
  const ways: Way[] = [];
  for (const index of table.indexes) {
    if (rangeOn(terms, index.columns[0] as Column)) ways.push(indexWay(table, index, terms));
  }
  const useful = ways
    .sort((a, b) => b.uses.length - a.uses.length || a.order.length - b.order.length)
    .filter((way, at) => !ways.some((other, before) => before < at && includes(other, way)));
  for (const term of terms) {
    const way = term.kind === "choice" ? choiceWay(table, term) : memberWay(table, term, terms);
    if (way) useful.push(way);
  }
  return useful;
}

export function includes(way: Way, other: Way): boolean {
  return other.uses.every((term) => way.uses.includes(term));
}

/** The way with the fewest entries, where it has fewer than `cap`, and how many. */
export function rarestBelow(
  session: Session,
  ways: readonly Way[],
  cap: number,
): [Way | undefined, number] {
  // A short round first, so that a rare term is not kept waiting by the count of a common one.
  if (cap > 2 * FIRST_ROUND && ways.length > 1) {
    const early = rarestBelow(session, ways, FIRST_ROUND);
    if (early[0]) return early;
  }
  let rarest: Way | undefined;
  let least = cap;
  for (const way of ways)
    if ((way.most ?? cap) < least) [rarest, least] = [way, way.most as number];
  for (const way of ways) {
    if (rarest && least <= FEW) break;
    const found = way === rarest ? least : countOnce(session, way, least);
    if (found < least) [rarest, least] = [way, found];
  }
  return [rarest, least];
}

/** A walk would ask again at each stretch. */
function countOnce(session: Session, way: Way, most: number): number {
  const term = way.uses.length === 1 ? way.uses[0] : undefined;
  if (term && (term.atLeast ?? 0) >= most) return most;
  const found = way.count(session, most);
  if (term) term.atLeast = found;
  return found;
}

/** Counting goes in rounds, so that a common term costs little more than the rarest one. */
export function rarestOf(session: Session, ways: readonly Way[]): Way | undefined {
  if (ways.length < 2) return ways[0];
  for (let cap = FIRST_ROUND; ; cap *= 4) {
    const [rarest] = rarestBelow(session, ways, cap);
    if (rarest) return rarest;
  }
}

function countEntries(session: Session, entries: readonly Clause[], most: number): number {
  let found = 0;
  for (const { sql, params } of entries) {
    if (found >= most) break;
    if (most <= FIRST_ROUND) {
      const some = `SELECT count(*) FROM (SELECT 1 ${sql} LIMIT CAST(? AS INTEGER))`;
      found += session.value<number>(some, [...params, most - found]);
      continue;
    }
    // Stepping over many entries is several times faster than counting them, and says if there are fewer.
    const left = [...params, most - found - 1];
    if (session.row(`SELECT 1 ${sql} LIMIT 1 OFFSET CAST(? AS INTEGER)`, left)) return most;
    found += session.value<number>(`SELECT count(*) ${sql}`, params);
  }
  return found;
}

function byRowid(selects: readonly Clause[]): Clause {
  if (!selects.length) return clause("0");
  const joined = (some: readonly Clause[]): Clause => ({
    sql: some.map(({ sql }) => sql).join(" UNION ALL "),
    params: paramsOf(some),
  });
  if (selects.length <= MOST_SELECTS) return wrap(`${ROW}._rowid_ IN (`, joined(selects), ")");
  const groups = Array.from({ length: Math.ceil(selects.length / MOST_SELECTS) }, (_, at) =>
    wrap("SELECT * FROM (", joined(selects.slice(at * MOST_SELECTS, (at + 1) * MOST_SELECTS)), ")"),
  );
  return byRowid(groups);
}

/** Searches by the leading fields that are held to single values, and by the ranges of the next. */
export function indexWay(table: Table, index: Index, terms: Terms): Way {
  const uses: Term[] = [];
  const leading: Clause[] = [];
  let last: readonly Clause[] | undefined;
  let combinations = 1;
  let nulls = false;
  for (const column of index.columns) {
    const term = rangeOn(terms, column);
    if (!term || (uses.length && combinations * term.ranges.length > MOST_COMBINATIONS)) break;
    term.searches ??= alternatives(column.sql, column, term.ranges);
    const parts = term.searches;
    uses.push(term);
    combinations *= term.ranges.length;
    nulls ||= hasNull(term.ranges);
    if (parts.length !== 1 || !term.ranges.every(isPoint)) {
      last = parts;
      break;
    }
    leading.push(parts[0] as Clause);
  }
  const conditions = last?.map((part) => combine([...leading, part], "AND")) ?? [
    combine(leading, "AND"),
  ];
  const entries = (): Clause[] =>
    conditions.map((it) => wrap(`FROM ${table.shape.sql} WHERE `, it));
  const rowids = (): Clause[] => entries().map((it) => wrap("SELECT _rowid_ ", it));
  const unique = index.unique || index.columns.includes(table.shape.pk);
  const [single] = conditions.length === 1 ? conditions : [];
  return {
    uses,
    values: conditions.reduce((sum, { params }) => sum + params.length, 0),
    order: single ? index.columns.filter((it) => !isSingle(rangeOn(uses, it)?.ranges)) : [],
    most: unique && !nulls && leading.length >= index.columns.length ? combinations : undefined,
    count: (session, most) => countEntries(session, entries(), most),
    search: () => ({
      exact: true,
      condition: single ?? byRowid(rowids()),
      entries,
      rowids,
    }),
  };
}

/** The owners of one value are in key order, so a range of keys narrows that search too. */
export function memberWay(table: Table, term: Term, terms: Terms): Way | undefined {
  if (term.kind !== "member") return undefined;
  const { sql: rows, pk } = table.shape;
  let { from, read, listed } = term.search;
  const uses: Term[] = [term];
  const keys = listed === 1 ? rangeOn(terms, pk) : undefined;
  const [bounds, ...more] = keys?.ranges.length === 1 ? alternatives("owner", pk, keys.ranges) : [];
  if (keys && bounds && !more.length) {
    read = from = {
      sql: `${from.sql} AND ${bounds.sql}`,
      params: [...from.params, ...bounds.params],
    };
    uses.push(keys);
  }
  const owners = (before: string): Clause =>
    wrap(`${before}${pk.sql} IN (SELECT owner `, from, ")");
  return {
    uses,
    order: [pk],
    values: from.params.length,
    count: (session, most) => countEntries(session, [read], most),
    search: () => ({
      exact: true,
      condition: owners(`${ROW}.`),
      entries: () => [from],
      rowids: () => [owners(`SELECT _rowid_ FROM ${rows} WHERE `)],
    }),
  };
}

/** A walk asks for it at each stretch, and it may have thousands of branches. */
const choices = new WeakMap<ChoiceTerm, Way | undefined>();

function choiceWay(table: Table, term: ChoiceTerm): Way | undefined {
  if (!choices.has(term)) choices.set(term, unionWay(table, term));
  return choices.get(term);
}

/** An `Or` is the union of the rarest way of each branch. */
function unionWay(table: Table, term: ChoiceTerm): Way | undefined {
  const branches: { readonly own: Terms; ways: readonly Way[] }[] = [];
  let [values, most] = [0, 0];
  for (const branch of term.branches) {
    const all = term.around.reduce((terms, it) => narrow(terms, it.column, it.ranges), branch);
    const own = all.filter((it) => it.kind !== "range" || rangeOn(branch, it.column));
    const ways = waysFor(table, all).filter(({ uses }) => uses.some((it) => own.includes(it)));
    values += Math.max(...ways.map((way) => way.values));
    most += Math.min(...ways.map((way) => way.most ?? Infinity));
    if (!ways.length || values > MOST_VALUES) return undefined;
    branches.push({ own, ways });
  }
  return {
    uses: [term],
    order: [],
    values,
    most,
    count(session, cap) {
      if (most < Infinity) return Math.min(most, cap);
      let found = 0;
      for (const branch of branches) {
        const [rarest, entries] = rarestBelow(session, branch.ways, cap - found);
        if (!rarest) return cap;
        branch.ways = [rarest];
        found += entries;
      }
      most = found;
      return found;
    },
    search(session) {
      let exact = true;
      const searches = branches.map(({ own, ways }) => {
        const way = rarestOf(session, ways) as Way;
        const search = way.search(session);
        exact &&= search.exact && own.every((it) => way.uses.includes(it));
        return search;
      });
      const selects = searches.flatMap(({ rowids }) => rowids());
      const entries =
        exact && searches.length <= FEW_BRANCHES ? () => apart(table, searches) : undefined;
      return { exact, condition: byRowid(selects), entries, rowids: () => selects };
    },
  };
}

/** For each search, the rows that none before it finds. That is quicker to count than their union. */
function apart({ shape }: Table, searches: readonly Search[]): Clause[] {
  return searches.map(({ condition }, at) => {
    const others = searches.slice(0, at).map((it) => wrap("(", it.condition, ") IS NOT 1"));
    return wrap(`FROM ${shape.sql} AS ${ROW} WHERE `, combine([condition, ...others], "AND"));
  });
}
