import { createRequire } from "node:module";
import { In, open } from "../../dist/index.js";
import { withFile } from "../measure.js";
import { scattered } from "../rows.js";
import { Item, item } from "./items.js";
import { keysOf, orderBy } from "./order.js";

// The library's own driver: two copies of SQLite in one process do not see each other's locks.
const Database = createRequire(new URL("../../dist/index.js", import.meta.url))("better-sqlite3");

function remembered(compute) {
  const known = new Map();
  return (key) => known.get(key) ?? known.set(key, compute(key)).get(key);
}

/** Gives `work` a table of `count` rows, open both as a store and as a plain connection. */
export function withFixture(count, work) {
  return withFile(async (path) => {
    const db = await open(path, [Item]);
    await db.insertMany(
      Item,
      Array.from({ length: count }, (_, n) => item(scattered(n, count))),
    );
    const sqlite = new Database(path);
    sqlite.pragma("recursive_triggers = ON");
    try {
      return await work({ count, db, sqlite, ...lookups(db, sqlite, count) });
    } finally {
      sqlite.close();
      await db.close();
    }
  });
}

function lookups(db, sqlite, count) {
  const rowids = (rest) =>
    sqlite.prepare(`SELECT rowid FROM Item r NOT INDEXED ${rest}`).pluck().all();
  const sorted = remembered((order) => rowids(`ORDER BY ${order}`));
  const matching = remembered((test) => {
    const flags = new Uint8Array(count + 1);
    for (const rowid of rowids(`WHERE ${test}`)) flags[rowid] = 1;
    return flags;
  });
  const indexes = sqlite
    .prepare(
      "SELECT i.name, l.name FROM pragma_index_list('Item') l, pragma_index_info(l.name) i WHERE i.seqno = 0",
    )
    .raw()
    .all();
  const byLeadingColumn = new Map(indexes);
  const rowAt = (rowid) => item(scattered(rowid - 1, count));

  /** The rows that a shape must give, from a plain filter and sort. A deep page begins halfway. */
  function expect({ term, sort, limit = count, deep }) {
    const flags = matching(term.tests[0]);
    const all = sorted(orderBy(keysOf(sort))).filter((rowid) => flags[rowid]);
    const from = deep ? all.length >> 1 : 0;
    const rows = all.slice(from, from + limit).map(rowAt);
    if (!deep) return { rows };
    // A cursor belongs to a sort and not to a predicate, so two rows are enough to get one.
    const last = rowAt(all[from - 1]);
    const predicate = In("id", [last.id, rows[0].id]);
    return { rows, last, cursor: db.page(Item, { predicate, sort, limit: 1 }).next };
  }

  return {
    expect,
    prepare: remembered((sql) => sqlite.prepare(sql)),
    indexOn: (column) => byLeadingColumn.get(column),
  };
}
