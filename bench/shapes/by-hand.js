// The ways in which a person could write a shape with better-sqlite3. Each is `{ name, build }`, and
// `build(fixture, expected)` prepares its statements and returns the function to time. Ways of
// one `family` cost about the same in different shapes.
import { isDeepStrictEqual } from "node:util";
import { COLUMNS, decode } from "./items.js";
import { after, keysOf, orderBy } from "./order.js";
import { walker } from "./walk.js";

const MANY_TIES = ["namespace", "owner", "phase", "zone"];

/** Where a search can start: SQLite's own choice, an index of a term, or a query for keys. */
function sources({ columns, owners }, indexOn) {
  return [
    { name: "SQLite's choice", from: "Item r" },
    ...columns.filter(indexOn).map((column) => ({
      name: `the index on ${column}`,
      from: `Item r INDEXED BY "${indexOn(column)}"`,
    })),
    ...owners.map((query) => ({
      name: query.includes("UNION") ? "a union of keys" : "the index table first",
      from: `(${query}) d CROSS JOIN Item r ON r.id = d.owner`,
      id: "d.owner",
    })),
  ];
}

function search({ call, sort, limit = -1 }, { from, id }, test, { prepare }, { rows, last }) {
  const found = `FROM ${from} WHERE ${test}`;
  const changing = (sql) => {
    const statement = prepare(`${sql} WHERE rowid IN (SELECT r.rowid ${found})`);
    return () => statement.run().changes;
  };
  if (call === "updateWhere") return changing("UPDATE Item SET cpu = 0");
  if (call === "deleteWhere") return changing("DELETE FROM Item");
  if (call === "count") {
    const statement = prepare(`SELECT count(*) ${found}`).pluck();
    return () => statement.get();
  }
  const keys = keysOf(sort);
  const rest = `${last ? `AND ${after(keys, last, id)}` : ""} ORDER BY ${orderBy(keys, id)}`;
  const statement = prepare(`SELECT ${COLUMNS} ${found} ${rest} LIMIT ${limit}`).raw();
  const read = () => statement.all(last ?? {}).map(decode);
  return call === "reconcile" ? reconciler(read, rows.slice(1), prepare) : read;
}

/** The given rows are all unchanged, so this only has to find that out, and delete the others. */
function reconciler(read, given, prepare) {
  const remove = prepare("DELETE FROM Item WHERE id = ?");
  return () => {
    const stored = new Map(read().map((row) => [row.id, row]));
    for (const row of given) if (isDeepStrictEqual(row, stored.get(row.id))) stored.delete(row.id);
    for (const id of stored.keys()) remove.run(id);
    return { created: 0, updated: 0, deleted: stored.size };
  };
}

function* walks({ term, rare, sort, limit }, test, indexOn) {
  const keys = keysOf(sort);
  const leading = keys[0].name;
  // A rare value would have the walk read the whole index, unless it is a value of that index.
  if (!limit || (rare && !term.columns.includes(leading))) return;
  const columns = new Set([leading, ...(leading === "id" ? term.columns : [])]);
  for (const column of [...columns].filter(indexOn)) {
    for (const byTies of MANY_TIES.includes(leading) ? [true, false] : [false]) {
      yield {
        name: `a walk of ${column}${byTies ? ", tie by tie" : ""}`,
        build({ prepare }, { last }) {
          const walk = walker(prepare, { index: indexOn(column), test, keys, last, limit, byTies });
          return () => walk().map(decode);
        },
      };
    }
  }
}

export function* byHand(shape, { indexOn }) {
  const { term } = shape;
  const tests = [...new Set(term.tests)];
  for (const test of tests) yield* walks(shape, test, indexOn);
  for (const source of sources(term, indexOn)) {
    for (const test of term.exact && source.id ? ["1"] : tests) {
      const build = (fixture, expected) => search(shape, source, test, fixture, expected);
      // Where a search for a rare value is slow, it is so whatever the sort.
      const family = [source.from, test, term.title, shape.rare || shape.sort].join();
      yield { name: source.name, build, family };
    }
  }
}
