import { Kysely, SqliteDialect, sql } from "kysely";
import { documentOf } from "../rows.js";
import { chunks, common, connect, createTables } from "./sqlite.js";

export function create(path, large) {
  const sqlite = createTables(connect(path), large);
  const db = new Kysely({ dialect: new SqliteDialect({ database: sqlite }) });
  const document = documentOf(large);
  const encode = (row) => ({
    ...row,
    running: Number(row.running),
    [document]: JSON.stringify(row[document]),
    ...(large && { labels: JSON.stringify(row.labels) }),
  });
  const decode = (row) => {
    row.running = row.running === 1;
    row[document] = JSON.parse(row[document]);
    if (large) row.labels = JSON.parse(row.labels);
    return row;
  };
  const select = db.selectFrom("VM").selectAll();
  const update = (id, cpu) =>
    db.updateTable("VM").set({ cpu, revision: sql`revision + 1` }).where("id", "=", id).execute();
  const replace = (on, { id, pod }) =>
    on
      .updateTable("VM")
      .set({ pod: JSON.stringify(pod), revision: sql`revision + 1` })
      .where("id", "=", id)
      .execute();
  return {
    ...common(sqlite),
    load: (hosts, vms) =>
      db.transaction().execute(async (tx) => {
        await tx.insertInto("Host").values(hosts).execute();
        for (const chunk of chunks(vms))
          await tx.insertInto("VM").values(chunk.map(encode)).execute();
      }),
    get: async (id) => decode(await select.where("id", "=", id).executeTakeFirst()),
    list: async (host) =>
      (await select.where("host", "=", host).orderBy("id").execute()).map(decode),
    replace: (row) => replace(db, row),
    replaceMany: (rows) =>
      db.transaction().execute(async (tx) => {
        for (const row of rows) await replace(tx, row);
      }),
    update,
    updateTogether: (ids, cpu) => Promise.all(ids.map((id) => update(id, cpu))),
    deleteHost: (id) => db.deleteFrom("Host").where("id", "=", id).execute(),
  };
}
