import { sql } from "drizzle-orm";
import { vm } from "../rows.js";
import { setUp } from "./drizzle.js";
import { common } from "./sqlite.js";

export function create(path, large) {
  const { sqlite, db, Host, VM, queries } = setUp(path, large);
  const marks = Object.fromEntries(
    Object.keys(vm(0, large)).map((it) => [it, sql.placeholder(it)]),
  );
  const insert = db.insert(VM).values(marks).prepare();
  const get = queries.get(marks.id).prepare();
  const list = queries.list(marks.host).prepare();
  const update = queries.update(marks.id, marks.cpu).prepare();
  const replace = large && queries.replace(marks).prepare();
  const deleteHost = queries.deleteHost(marks.id).prepare();
  return {
    ...common(sqlite),
    load: (hosts, vms) =>
      db.transaction((tx) => {
        tx.insert(Host).values(hosts).run();
        for (const row of vms) insert.run(row);
      }),
    get: (id) => get.get({ id }),
    list: (host) => list.all({ host }),
    replace: (row) => replace.run(row),
    replaceMany: (rows) =>
      db.transaction(() => {
        for (const row of rows) replace.run(row);
      }),
    update: (id, cpu) => update.run({ id, cpu }),
    updateTogether(ids, cpu) {
      for (const id of ids) update.run({ id, cpu });
    },
    deleteHost: (id) => deleteHost.run({ id }),
  };
}
